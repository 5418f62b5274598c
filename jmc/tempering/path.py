"""The path from the prior to the posterior: prior x likelihood^beta, for beta from 0 to 1."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import vmap_in_batches
from jmc.core.arguments import scalar_valued
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree, first_of
from jmc.diagnostics.rounding_noise import evidence_rounding, exceed, noise_levels, tolerable_noise
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.extend.coordinates import Coordinates
from jmc.mcmc.leapfrog import with_gradient
from jmc.streaming.blocks import zeros_of
from jmc.supports.sets import of_distribution

# Less noise than this may be the trace of corners in a likelihood, and does not count against the evidence.
LEAST_NOISE = 0.005


class Particle(NamedTuple):
    """A position, with all that is known of the likelihood there. Many have the axis of particles last.

    Attributes:
        position: On a path with `coordinates`, the vector of those; on any other, the user's own position.
        loglikelihood: None if it has yet to be evaluated.
        gradient: On a path with `coordinates`, the gradient of the log-likelihood in them.
    """

    position: PyTree
    loglikelihood: Any = None
    gradient: Any = None


@dataclasses.dataclass(frozen=True)
class Path:
    """A prior and a likelihood. With `coordinates`, its particles are free vectors and have gradients."""

    loglikelihood: Callable[[PyTree], Array]
    prior: DistributionLike
    dtype: Any
    coordinates: Coordinates | None = None

    @staticmethod
    def of(loglikelihood_fn: Callable[[PyTree], Any], prior: DistributionLike) -> "Path":
        """From a user's arguments, which are checked."""
        loglikelihood = scalar_valued("loglikelihood_fn", loglikelihood_fn)
        adapter.check_distribution("prior", prior, "log_prob")
        adapter.check_density("prior", prior)
        example = adapter.draw_type(prior)
        if not sum(leaf.size for leaf in jax.tree.leaves(example)):
            raise ValueError("the draws of prior must hold at least one number; they are empty")
        types = jax.eval_shape(lambda x: (loglikelihood(x), adapter.log_density(prior, x)), example)
        dtype = jnp.result_type(*types)
        return Path(lambda x: loglikelihood(x).astype(dtype), prior, dtype)

    def with_gradients(self) -> "Path":
        """The same path, in coordinates that are free of the prior's bounds."""
        if adapter.has_integers(self.prior):
            raise TypeError(
                "the prior's draws hold whole numbers, which have no gradient. Pass a kernel_fn, such as "
                "lambda logdensity_fn: jmc.mcmc.metropolis(logdensity_fn, move)"
            )
        adapter.check_volume("prior", self.prior)
        coordinates = Coordinates.of(of_distribution(self.prior), self.example)
        return dataclasses.replace(self, coordinates=coordinates)

    @property
    def example(self) -> PyTree:
        """Zeros that are shaped like a user's position."""
        return zeros_of(adapter.draw_type(self.prior))

    @property
    def dimension(self) -> int:
        """How many numbers such a position has."""
        return sum(leaf.size for leaf in jax.tree.leaves(adapter.draw_type(self.prior)))

    def log_prior(self, position: PyTree) -> Array:
        """The prior's log-density at a user's position."""
        return adapter.log_density(self.prior, position).astype(self.dtype)

    def logdensity(self, position: PyTree, beta: Array | float = 1.0) -> Array:
        """The tempered log-density at a user's position. At beta = 1 its integral is the evidence."""
        return tempered(self.log_prior(position), self.loglikelihood(position), jnp.asarray(beta, self.dtype))

    def natural(self, position: PyTree) -> PyTree:
        """The user's position for a particle's."""
        return position if self.coordinates is None else self.coordinates.natural(position)

    def is_saturated(self, position: PyTree) -> Array:
        """Whether a particle's position has rounded to the last float before a bound of the prior."""
        return jnp.array(False) if self.coordinates is None else self.coordinates.is_saturated(position)

    def particle(self, position: PyTree) -> Particle:
        """Evaluate the likelihood at a particle's position."""
        if self.coordinates is None:
            return Particle(position, self.loglikelihood(position))
        state = with_gradient(lambda x: self.loglikelihood(self.natural(x)), position)
        return Particle(position, state.logdensity, state.cache)

    def free_log_prior(self, x: Array) -> Array:
        """The prior's log-density in the `coordinates`. It is -inf where they have rounded to a bound."""
        assert self.coordinates is not None
        return jnp.where(self.is_saturated(x), -jnp.inf, self.coordinates.logdensity(self.log_prior, x))

    def tempered_at(self, particle: Particle, beta: Array | float) -> tuple[Array, Array]:
        """The tempered log-density in the `coordinates` and its gradient, from what the particle knows."""
        prior, beta = with_gradient(self.free_log_prior, particle.position), jnp.asarray(beta, self.dtype)
        gradient = prior.cache + beta.astype(prior.cache.dtype) * particle.gradient
        return tempered(prior.logdensity, particle.loglikelihood, beta), gradient

    def rounding_flag(self, draws: PyTree, num_draws: int, evidence_error: Array) -> Array:
        """`INACCURATE`, if between these few of `num_draws` the likelihood is too rough for their errors.

        Rounding shifts the log of the evidence by about as much as it scatters the log-likelihood.
        """
        others = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), draws)
        for_evidence = 2 * evidence_error + LEAST_NOISE
        limit = jnp.fmin(tolerable_noise(num_draws, self.dimension), for_evidence)
        is_rough = exceed(noise_levels(self.loglikelihood, draws, others), limit)
        is_shifted = evidence_rounding(self.loglikelihood, first_of(draws)) > 2 * for_evidence
        return flag(is_rough | is_shifted, Status.INACCURATE)

    def draw(self, key: Array, count: int) -> tuple[Particle, Array]:
        """Particles from the prior. Also the flags of a log-likelihood of NaN or +inf, which becomes -inf."""

        def particle(position: PyTree) -> Particle:
            return self.particle(position if self.coordinates is None else self.coordinates.free(position))

        particles: Particle = vmap_in_batches(particle, 0, -1)(adapter.draw(self.prior, key, (count,)))
        values = particles.loglikelihood
        faults = flag(jnp.isnan(values), Status.NAN_DENSITY) | flag(values == jnp.inf, Status.NOT_FINITE)
        return particles._replace(loglikelihood=jnp.where(values < jnp.inf, values, -jnp.inf)), union(faults)


def tempered(log_prior: Array, loglikelihood: Array, beta: Array) -> Array:
    """log(prior x likelihood^beta), which is -inf wherever either is, even at beta = 0."""
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_increments(loglikelihood, beta))


def log_increments(loglikelihoods: Array, gap: Array) -> Array:
    """What log-weights gain when beta rises by `gap`. A likelihood of 0 has no weight even if that is 0."""
    return jnp.where(loglikelihoods == -jnp.inf, -jnp.inf, gap * loglikelihoods)
