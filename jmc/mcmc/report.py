"""Chains by parameter name, for people and for ArviZ."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jmc.core.results import Estimate
from jmc.core.status import explain
from jmc.core.trees import PyTree
from jmc.diagnostics.chains import MIN_DRAWS, ess, rhat
from jmc.mcmc.mixing import MIN_ESS


class Text(str):
    """A string that an interactive prompt shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


def by_name(tree: PyTree) -> dict[str, Any]:
    """The leaves of `tree` under dotted names; a bare array is called "x"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "x": leaf for path, leaf in leaves}


def summary(samples: PyTree, estimate: Estimate, acceptance_rate: Array, num_divergent: Array | None) -> str:
    """One row for each scalar parameter, then the verdict of `estimate`, which is that of their means."""
    rows = [["", "mean", "mcse", "sd", "5%", "50%", "95%", "ess_bulk", "ess_tail", "r_hat"]]
    parameters = by_name(samples)
    num_chains, num_draws = next(iter(parameters.values())).shape[:2]
    x = np.concatenate(
        [np.asarray(leaf).reshape(num_chains, num_draws, -1) for leaf in parameters.values()], -1
    )
    names = [
        f"{name}{list(index) if index else ''}"
        for name, leaf in parameters.items()
        for index in np.ndindex(leaf.shape[2:])
    ]
    means, errors = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (estimate.value, estimate.stderr)
    )
    is_long = num_draws >= MIN_DRAWS
    checks = np.stack([ess(x), ess(x, "tail"), rhat(x)], 1) if is_long else np.full((len(names), 3), np.nan)
    for i, name in enumerate(names):
        draws = x[..., i].astype(float)
        spread = draws.std(ddof=min(draws.size - 1, 1))
        # As many decimals as the spread is shown with, also where it is tiny beside the mean.
        is_tiny = 0 < spread < abs(means[i]) < np.inf
        digits = min(4 + int(np.log10(abs(means[i])) // 1 - np.log10(spread) // 1), 16) if is_tiny else 4
        mean, *quantiles = (f"{v:.{digits}g}" for v in (means[i], *np.quantile(draws, [0.05, 0.5, 0.95])))
        diagnostics = [f"{checks[i, 0]:.0f}", f"{checks[i, 1]:.0f}", f"{checks[i, 2]:.3f}"]
        rows.append([name, mean, f"{errors[i]:.2g}", f"{spread:.4g}", *quantiles, *diagnostics])

    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    count = 0 if num_divergent is None else np.sum(num_divergent)
    divergences = f"; {count} divergent" if count else ""
    rate = f"acceptance rate {np.mean(acceptance_rate):.2f}"
    lines += ["", f"{num_chains} chains of {num_draws} draws; {rate}{divergences}."]
    if faults := explain(estimate.status):
        return Text("\n".join([*lines, "Do not trust these draws yet.", *faults]))
    lines.append("The chains have mixed: the means and their errors pass every check.")
    if rough := [name for name, row in zip(names, checks, strict=True) if min(row[:2]) < MIN_ESS]:
        shown = ", ".join(rough[:5]) + ", ..." * (len(rough) > 5)
        lines.append(f"The quantiles of {shown} rest on fewer than {MIN_ESS} effective draws.")
    return Text("\n".join(lines))


def to_arviz(samples: PyTree, statistics: dict[str, Array]) -> Any:
    """The draws as the posterior group, and their `statistics` as the group "sample_stats"."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    posterior = {name: np.asarray(leaf) for name, leaf in by_name(samples).items()}
    groups = {"posterior": posterior, "sample_stats": jax.tree.map(np.asarray, statistics)}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
