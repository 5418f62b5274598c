"""Joining a run and its continuations."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmc.core.known import is_known
from jmc.core.status import Status, flag
from jmc.core.trees import have_one_structure, replace
from jmc.execution.compilation import each_run
from jmc.mcmc.chains import Chains
from jmc.mcmc.hamiltonian_checks import with_energy_checks


def concatenate(chains: Sequence[Chains]) -> Chains:
    """Join a run and its continuations into one run, with one verdict.

    Each chain's draws are laid end to end. The counts are summed, the acceptance rate is the mean over all
    draws, and `state` is that of the last piece. The checks of a Hamiltonian kernel's energies and
    divergences are made anew for the whole; any other flag of a piece is kept.

    Args:
        chains: Results of `sample`, in order. Each after the first must have started from the `state` of the
            one before, with `num_warmup=0` and a new key. A key that was used twice is refused, or flagged if
            it is traced. The order is not checked.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> first = jmc.mcmc.sample(jax.random.key(0), kernel, 0.0, num_samples=100)
    >>> second = jmc.mcmc.sample(jax.random.key(1), kernel, first.state, num_samples=50, num_warmup=0)
    >>> jmc.mcmc.concatenate([first, second]).samples.shape
    (4, 150)
    """
    _check(chains)
    joined: Chains = each_run(_joined, chains[0]._logdensity.ndim - 2)(*chains)
    return joined


def _check(pieces: Any) -> None:
    if not isinstance(pieces, Sequence) or not pieces or not all(isinstance(x, Chains) for x in pieces):
        raise TypeError("chains must be a list of one or more results of mcmc.sample")
    if hasattr(type(pieces[0]), "log_evidence") or "log_evidence" in vars(pieces[0]):
        raise TypeError("chains of parallel_tempering cannot be joined, since each run has its own ladder")
    axis = pieces[0]._logdensity.ndim - 1

    def shapes(piece: Chains) -> Any:
        return jax.tree.map(lambda leaf: leaf.shape[:axis] + leaf.shape[axis + 1 :], piece._samples)

    for index, piece in enumerate(pieces[1:], 1):
        if shapes(piece) != shapes(pieces[0]) or not have_one_structure(
            piece.statistics, pieces[0].statistics
        ):
            raise ValueError(
                f"chains[{index}] does not continue chains[0]: they must have one kernel, and draws of one "
                f"shape in as many chains; got {shapes(piece)} and {shapes(pieces[0])}"
            )
    if (
        is_known(marks := [piece._key_marks for piece in pieces])
        and _repeats(np.concatenate(marks, -2)).any()
    ):
        raise ValueError(
            "two of the pieces were drawn with the same key, so they share their noise; give each a new key"
        )


def _repeats(marks: Any) -> Any:
    """Whether any two rows of a NumPy or JAX array are the same."""
    num_equal = (marks[..., :, None, :] == marks[..., None, :, :]).all(axis=-1).sum(axis=(-2, -1))
    return num_equal > marks.shape[-2]


def _joined(*pieces: Chains) -> Chains:
    def end_to_end(name: str) -> Any:
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *(vars(x)[name] for x in pieces))

    def total(name: str) -> Any:
        return jax.tree.map(lambda *counts: sum(counts), *(vars(x)[name] for x in pieces))

    marks = jnp.concatenate([vars(piece)["_key_marks"] for piece in pieces])
    statuses = jnp.stack([vars(piece)["status"] for piece in pieces])
    lengths = [piece._logdensity.shape[1] for piece in pieces]
    accepted = sum(length * piece.acceptance_rate for length, piece in zip(lengths, pieces, strict=True))
    joined = replace(
        pieces[-1],
        **{name: end_to_end(name) for name in ("_samples", "_logdensity", "statistics")},
        **{name: total(name) for name in ("num_nan", "num_divergent", "num_evaluations", "_jump_movers")},
        _num_warmup=pieces[0]._num_warmup,
        acceptance_rate=accepted / sum(lengths),
        status=jnp.bitwise_or.reduce(statuses, axis=0) | flag(_repeats(marks), Status.INVALID_PARAMETER),
        _key_marks=marks,
    )
    if "energy" not in (joined.statistics or {}):
        return joined
    status = vars(joined)["status"] & ~int(Status.NOT_MIXED)
    status |= flag(jnp.asarray(joined.num_divergent) > 0, Status.DIVERGENT)
    return with_energy_checks(replace(joined, status=status), sum(lengths))
