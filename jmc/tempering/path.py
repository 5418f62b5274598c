"""The path from the prior to the posterior, prior x likelihood^beta for beta from 0 to 1, and its moves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import check_callable, scalar_valued
from jmc.core.bisection import bisect
from jmc.core.trees import PyTree
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.tempering.hamiltonian_moves import HamiltonianMoves, tempered
from jmc.tempering.kernel_moves import KernelMoves
from jmc.tempering.moves import Moves
from jmc.tempering.pilot import log_variance

# The pilot's steps give log-weights this variance, which leaves an ESS of 70%.
PILOT_VARIANCE = 0.35


@dataclasses.dataclass(frozen=True)
class Tempering:
    """A `Path` whose levels are inverse temperatures, and whose scores are log-likelihoods."""

    loglikelihood: Callable[[PyTree], Array]
    prior: DistributionLike
    dtype: Any

    @staticmethod
    def of(loglikelihood_fn: Callable[[PyTree], Any], prior: DistributionLike) -> "Tempering":
        """From a user's arguments, which are checked."""
        loglikelihood = scalar_valued("loglikelihood_fn", loglikelihood_fn)
        adapter.check_distribution("prior", prior, "log_prob")
        adapter.check_density("prior", prior)
        example = adapter.draw_type(prior)
        types = jax.eval_shape(lambda x: (loglikelihood(x), adapter.log_density(prior, x)), example)
        dtype = jnp.result_type(*types)
        return Tempering(lambda x: loglikelihood(x).astype(dtype), prior, dtype)

    @property
    def first(self) -> Array:
        return jnp.zeros((), self.dtype)

    @property
    def last(self) -> Array:
        return jnp.ones((), self.dtype)

    def log_ratio(self, scores: Array, old: Array, new: Array) -> Array:
        return jnp.where(scores > -jnp.inf, (new - old) * scores, -jnp.inf)

    def next_level(self, scores: Array, level: Array) -> Array:
        centred = scores - jnp.max(scores)

        def is_gentle(power: Array) -> Array:
            return log_variance(jnp.exp2(power) * centred) < PILOT_VARIANCE

        return level + jnp.exp2(bisect(is_gentle, self.first - 120, 64, 12))

    def log_prior(self, position: PyTree) -> Array:
        """The prior's log-density."""
        return adapter.log_density(self.prior, position).astype(self.dtype)

    def logdensity(self, position: PyTree, beta: Array | float = 1.0) -> Array:
        """That of the target at an inverse temperature. At 1 its integral is the evidence."""
        return tempered(self.log_prior(position), self.loglikelihood(position), jnp.asarray(beta, self.dtype))

    def hamiltonian_moves(self) -> Moves:
        """The default moves."""
        if adapter.has_integers(self.prior):
            raise TypeError(
                "the prior's draws hold whole numbers, which have no gradient. Pass a kernel_fn, such as "
                "lambda logdensity_fn: jmc.mcmc.metropolis(logdensity_fn, move)"
            )
        adapter.check_volume("prior", self.prior)
        return HamiltonianMoves.of(self.loglikelihood, self.prior)


def kernel_moves(
    kernel_fn: Callable[..., Any] | None, loglikelihood_fn: Callable[[PyTree], Any], prior: DistributionLike
) -> Moves | None:
    """The moves by a user's kernels, if any. A kept program takes them as it does any function of arrays."""
    if kernel_fn is None:
        return None
    check_callable("kernel_fn", kernel_fn, "logdensity_fn")
    path = Tempering.of(loglikelihood_fn, prior)
    return KernelMoves(kernel_fn, path.logdensity, path.loglikelihood, prior)
