"""The evidence of a posterior, from draws that are already at hand."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jmc.autodiff.rules import detached, no_gradient
from jmc.backend import loops, vmap_in_batches
from jmc.core.arguments import scalar_valued
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, first_of, invalidate, is_float, matmul, pytree, replace
from jmc.diagnostics.rounding_noise import evidence_rounding
from jmc.distributions import noise
from jmc.distributions.special import LOG_ROOT_TWO_PI
from jmc.execution.compilation import sampler
from jmc.extend.coordinates import Coordinates
from jmc.mcmc import angles, mixing
from jmc.mcmc.chains import Chains
from jmc.streaming.means import rounding
from jmc.supports.transform import read_support

MIN_DRAWS, NUM_ITERATIONS = 20, 40
# On each side, this effective number of draws must lie where the two densities overlap.
MIN_OVERLAP = 50
# Bridges that lean by so many nats to either side must agree within so many errors of their difference.
LEAN, MAX_DISAGREEMENT = 1.0, 5.0

_NO_GRADIENT = (
    "bridge_sampling has no derivative. That of the log-evidence is the posterior mean of the log-density's "
    "derivative, so take that mean over the draws"
)


@pytree
class BridgeEstimate(Estimate):
    """The `Estimate` that `bridge_sampling` returns. Only the messages of its flags are its own."""

    _messages: ClassVar = {
        Status.LOW_ESS: (
            "The draws and the normal that was fitted to them hardly overlap, or the draws are too few.",
            "Draw more, give bounded parameters a support, or reparameterise. For separate modes use smc.",
        ),
        Status.INACCURATE: (
            "The draws do not follow logdensity_fn, or rounding hides its changes.",
            "Give the density of the draws as they are, with no Jacobian, and leave out deterministic "
            "quantities and warm-up. Or enable float64.",
        ),
        Status.NOT_FINITE: (
            "The log-density is not finite at a draw, or the draws lie outside the support or in a plane.",
            "Check the density and the support. Leave out constant and deterministic quantities.",
        ),
    }


@sampler
def bridge_sampling(
    key: Array, logdensity_fn: Callable[[PyTree], Any], draws: Chains | PyTree, *, support: PyTree = None
) -> Estimate:
    """The log of a density's normalising constant Z, from draws of it by any sampler.

    The first half of each chain fits a normal q. With p the unnormalised density, Z is the root of

        E_q[p / (p + Z q)] = E_p[Z q / (p + Z q)],

    where the first mean is over new draws from q, and the second over the other halves of the chains. Both
    terms are bounded, so the error is finite whatever the tails. It allows for the chains' autocorrelation.

    Args:
        key: A PRNG key.
        logdensity_fn: log p at one position. For the evidence, that is the log-likelihood plus the log-prior,
            with all their constants.
        draws: `Chains`; or a pytree of floats with the axes (chain, draw, ...), after any warm-up.
        support: Where each parameter may lie, as for `mcmc.hmc`. The normal is fitted in free coordinates.

    >>> import jax, jmc
    >>> draws = jax.random.exponential(jax.random.key(0), (4, 1000)) / 2
    >>> positive = jmc.supports.positive
    >>> evidence = jmc.bridge_sampling(jax.random.key(1), lambda x: -2 * x, draws, support=positive)
    >>> print(f"{evidence.value:.1f}")  # log(1 / 2)
    -0.7

    References:
        Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity.
        Frühwirth-Schnatter (2004), Estimating marginal likelihoods using bridge sampling, for the error.
    """
    logdensity, support = scalar_valued("logdensity_fn", logdensity_fn), read_support(support)
    samples, status = (draws._samples, draws.status) if isinstance(draws, Chains) else (draws, 0)
    samples = _checked(samples)

    def run() -> Estimate:
        coordinates = Coordinates.of(support, first_of(first_of(samples)))
        unwrapped = angles.unwrapped(coordinates.transform.circles, samples)
        free = jax.vmap(jax.vmap(coordinates.free))(unwrapped)
        is_inside = jnp.all(jax.vmap(jax.vmap(coordinates.transform.contains))(samples))
        flags = status | flag(~is_inside, Status.NOT_FINITE)
        estimate = _estimate(key, _over_one_period(coordinates, logdensity, free), free, flags)
        shift = evidence_rounding(logdensity, first_of(first_of(samples))).astype(free.dtype)
        return replace(estimate, stderr=jnp.hypot(estimate.stderr, shift))

    estimate, inputs = detached(run)
    return no_gradient(estimate, inputs, _NO_GRADIENT)


def _over_one_period(
    coordinates: Coordinates, logdensity: Callable[[PyTree], Array], free: Array
) -> Callable[[Array], Array]:
    """The log-density of the free coordinates, where each angle has only the turn that holds its draws."""
    periods = coordinates.transform.periods(coordinates.unravel(free[0, 0]))
    if periods is None:
        return lambda x: coordinates.logdensity(logdensity, x)
    middle = (jnp.min(free, axis=(0, 1)) + jnp.max(free, axis=(0, 1))) / 2
    reach = periods / 2 + rounding(abs(middle) + periods)
    return lambda x: jnp.where(
        jnp.any(abs(x - middle) > reach), -jnp.inf, coordinates.logdensity(logdensity, x)
    )


def _checked(samples: PyTree) -> PyTree:
    samples = jax.tree.map(jnp.asarray, samples)
    shapes = [leaf.shape for leaf in jax.tree.leaves(samples)]
    if (
        not shapes
        or any(len(shape) < 2 or shape[:2] != shapes[0][:2] for shape in shapes)
        or shapes[0][1] < MIN_DRAWS
    ):
        raise ValueError(
            f"draws must have the axes (chain, draw, ...), with at least {MIN_DRAWS} draws in each chain; "
            f"got shapes {shapes[:5]}. For one chain, or independent draws, add a first axis of length 1"
        )
    if not all(map(is_float, jax.tree.leaves(samples))):
        raise TypeError("draws must hold floats; sum any discrete parameter out of the density")
    return samples


def _estimate(key: Array, logdensity: Callable[[Array], Array], free: Array, status: Array) -> Estimate:
    """`free` has the axes (chain, draw, coordinate)."""
    num_chains, num_draws, dimension = free.shape
    normal = _Normal.fitted(free[:, : num_draws // 2].reshape(-1, dimension))
    theirs = free[:, num_draws // 2 :].reshape(-1, dimension)
    ours = normal.mean[None] + normal.coloured(noise.normal(key, theirs.shape, theirs.dtype))
    points = jnp.concatenate([theirs, ours])
    heights = vmap_in_batches(logdensity)(points)
    reference = jnp.mean(heights[: len(theirs)])  # taken out, so that it takes no digits
    of_draws, of_normal = jnp.split((heights - reference).astype(free.dtype) - normal.log_prob(points), 2)

    status |= flag(~jnp.all(jnp.isfinite(of_draws)) | jnp.any(of_normal == jnp.inf), Status.NOT_FINITE)
    status |= flag(jnp.any(jnp.isnan(of_normal)), Status.NAN_DENSITY)
    status |= mixing.flags_of_any(free.reshape(-1, dimension), num_chains)
    of_normal = jnp.where(jnp.isnan(of_normal), -jnp.inf, of_normal)

    def improve(_: Array, log_z: Array) -> Array:
        return log_z + _Bridge.at(log_z, of_draws, of_normal).log_ratio

    log_z = loops.fori_loop(0, NUM_ITERATIONS, improve, jnp.mean(of_draws))
    bridge, low, high = (_Bridge.at(log_z + lean, of_draws, of_normal) for lean in (0, -LEAN, LEAN))
    terms = jnp.stack([bridge.draws, high.draws - low.draws], axis=1)
    errors = mixing.errors(terms, num_chains)
    of_new_draws = jnp.std(jnp.stack([bridge.normal, high.normal - low.normal]), axis=1) / math.sqrt(
        len(ours)
    )
    stderr, stderr_of_gap = jnp.hypot(
        jnp.hypot(errors.stderr, of_new_draws), rounding(reference).astype(free.dtype)
    )

    # Every bridge estimates the same Z, if the draws follow the density.
    gap = abs(high.log_ratio - low.log_ratio + 2 * LEAN)
    status |= flag(gap > MAX_DISAGREEMENT * stderr_of_gap + 1e-4, Status.INACCURATE)
    overlap = jnp.minimum(len(ours) / jnp.mean(bridge.normal**2), 1 / errors.stderr[0] ** 2)
    status |= flag(~(overlap > MIN_OVERLAP), Status.LOW_ESS) | errors.flags[0] & int(Status.NOT_MIXED)
    value, stderr = invalidate(is_fatal(status), (reference.astype(free.dtype) + log_z, stderr))
    return BridgeEstimate(value, stderr, count_array(len(points)), overlap, status, errors.df)


class _Bridge(NamedTuple):
    """The terms of the two means, each over its mean, and the log of the ratio of those means."""

    draws: Array
    normal: Array
    log_ratio: Array

    @staticmethod
    def at(log_z: Array, of_draws: Array, of_normal: Array) -> "_Bridge":
        """From log(p / q) at the given draws and at the normal's."""
        logs = jax.nn.log_sigmoid(jnp.stack([log_z - of_draws, of_normal - log_z]))
        log_means = jax.nn.logsumexp(logs, axis=1) - math.log(len(of_draws))
        draws, normal = jnp.exp(logs - log_means[:, None])
        return _Bridge(draws, normal, log_means[1] - log_means[0])


class _Normal(NamedTuple):
    """A normal, held as its widths, which may differ greatly, and a factor of its correlations."""

    mean: Array
    widths: Array
    factor: Array

    @staticmethod
    def fitted(points: Array) -> "_Normal":
        """Correlations are left out if they are mostly noise, or if the points are too few for them."""
        count, dimension = points.shape
        mean = points[0] + jnp.mean(points - points[:1], axis=0)
        widths = jnp.std(points - mean[None], axis=0)
        standard, identity = (points - mean[None]) / widths[None], np.eye(dimension, dtype=points.dtype)
        correlations = matmul(standard.T, standard) / count
        noise_in = jnp.sum((1 - correlations**2) ** 2) / count
        is_all_noise = jnp.sum((correlations - identity) ** 2) < 2 * noise_in
        share = jnp.where(is_all_noise | (count < 2 * dimension), 1, 10 * float(np.finfo(points.dtype).eps))
        return _Normal(mean, widths, jnp.linalg.cholesky((1 - share) * correlations + share * identity))

    def coloured(self, z: Array) -> Array:
        """Deviations from the mean, from rows of standard normals."""
        return matmul(z, self.factor.T) * self.widths[None]

    def log_prob(self, points: Array) -> Array:
        """The log-density of each row."""
        z = solve_triangular(self.factor, ((points - self.mean[None]) / self.widths[None]).T, lower=True)
        return -0.5 * jnp.sum(z**2, axis=0) - jnp.sum(
            jnp.log(self.widths * jnp.diagonal(self.factor)) + LOG_ROOT_TWO_PI
        )
