"""Chains by parameter name, for people and for ArviZ."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jmc.core.results import Estimate
from jmc.core.status import Status, explain
from jmc.core.trees import PyTree
from jmc.diagnostics.chains import MIN_DRAWS, ess, rhat

# The usual rule is that of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), with no divergence.
USUAL_RHAT, USUAL_ESS = 1.01, 400


class Text(str):
    """A string that an interactive prompt shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


def by_name(tree: PyTree) -> dict[str, Any]:
    """The leaves of `tree` under dotted names; a bare array is called "x"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "x": leaf for path, leaf in leaves}


def summary(chains: Any, samples: PyTree, estimate: Estimate, flags: Array) -> str:
    """One row for each scalar parameter, then a verdict. `estimate` is of their means, which have `flags`."""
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
    count = 0 if chains.num_divergent is None else np.sum(chains.num_divergent)
    divergences = f"; {count} divergent" if count else ""
    rate = f"acceptance rate {np.mean(chains.acceptance_rate):.2f}"
    lines += ["", f"{num_chains} chains of {num_draws} draws; {rate}{divergences}."]
    verdict = _verdict(np.array(names), checks, int(estimate.status), np.asarray(flags), chains)
    return Text("\n".join(lines + verdict))


def _verdict(names: Any, checks: Any, status: int, flags: Any, chains: Any) -> list[str]:
    """From each entry's bulk ESS, tail ESS and R-hat, the run's `status`, and each entry's own `flags`."""
    is_constant = flags == int(Status.NO_VARIATION)
    flags = flags if is_constant.all() else np.where(is_constant, 0, flags)
    faults = explain(status | np.bitwise_or.reduce(flags), chains)
    if flags.any():
        faults.append(f"The entries at fault: {_listed(names[flags != 0])}.")

    doubts = []
    if (is_high := ~is_constant & ~(checks[:, 2] < USUAL_RHAT)).any():
        doubts.append(f"R-hat is not below {USUAL_RHAT} for {_listed(names[is_high])}.")
    if (is_few := ~is_constant & (np.fmin(checks[:, 0], checks[:, 1]) < USUAL_ESS)).any():
        doubts.append(
            f"The quantiles of {_listed(names[is_few])} rest on fewer than {USUAL_ESS} effective draws."
        )
    if chains.num_divergent is not None and np.any(chains.num_divergent):
        doubts.append("Trajectories diverged, so the chains may miss a small part of the target.")

    if faults:
        lines = ["Do not trust these draws yet.", *faults, *doubts]
    elif doubts:
        lines = ["The means have no flag, but the draws fall short of the usual rule.", *doubts]
    else:
        lines = ["The chains have mixed: the means and their errors pass every check."]
    if is_constant.any() and not is_constant.all():
        lines.append(f"These never changed, and are taken to be constants: {_listed(names[is_constant])}.")
    return lines


def _listed(names: Any) -> str:
    return ", ".join(names[:5]) + ", ..." * (len(names) > 5)


def to_arviz(samples: PyTree, statistics: dict[str, Array], others: dict[str, Any]) -> Any:
    """The draws as the posterior group, their `statistics` as the group "sample_stats", and `others`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    posterior = {name: np.asarray(leaf) for name, leaf in by_name(samples).items()}
    groups = {"posterior": posterior, **jax.tree.map(np.asarray, {"sample_stats": statistics, **others})}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
