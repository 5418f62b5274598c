"""The one loop of every particle method: tempering, subset simulation, and any of the user's.

In effect it is

    particles, log_weights, shared = start()
    for step in range(num_steps):
        if the weights are uneven:
            resample each island
        particles, shared = propagate(population)
        log_weights += weigh(population)
        history.append(record(population))

The mean weight is then an unbiased estimate of the model's normalising constant, unless `shared` has been
fitted to these same particles. Arrays of particles have the axis of particles last.

Del Moral (2004), Feynman-Kac formulae; Chopin and Papaspiliopoulos (2020), An introduction to sequential
Monte Carlo.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc import backend
from jmc.autodiff.rules import detached, no_gradient
from jmc.backend import key_at, loops
from jmc.core.arguments import check_size
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of, pytree, replace, static
from jmc.execution.compilation import sampler
from jmc.execution.driver import drive
from jmc.particles import jackknife
from jmc.particles.islands import Islands, take
from jmc.streaming.means import make_estimate, rounding
from jmc.streaming.moments import largest

# By default the islands are resampled once their effective sample size is below this share of the particles.
MIN_EFFICIENCY = 0.7

_NO_GRADIENT = (
    "run_particles has no derivative, since resampling makes discrete choices. Use jmc.derivative with "
    'method="differences"'
)


@pytree
class Population:
    """The weighted particles of a `FeynmanKac` model at one step.

    Attributes:
        particles: A pytree whose leaves have the axis of particles last.
        log_weights: Their log-weights less `log_offset`, which keeps the largest near 0.
        log_offset: What has been taken out of all log-weights.
        log_increment: What the last step added to `log_offset`.
        shared: Whatever else the model passes from step to step.
        step: How many steps are complete.
    """

    particles: PyTree
    log_weights: Array
    log_offset: Array
    log_increment: Array
    shared: PyTree
    step: Array
    _islands: Islands = static()

    @property
    def is_alive(self) -> Array:
        """Which particles have any weight."""
        return self.log_weights > -jnp.inf

    @property
    def weights(self) -> Array:
        """The weights, scaled to sum to 1."""
        return jax.nn.softmax(self.log_weights, axis=-1)

    @property
    def efficiency(self) -> Array:
        """The effective sample size within the islands, as a share of all. Resampling makes it 1."""
        weights = jnp.exp(self.log_weights)
        totals, squares = backend.sums(*map(self._islands.split, (weights, weights**2)), axis=0)
        return jnp.sum(totals**2 / self._islands.populations.astype(totals.dtype)) / jnp.sum(squares)

    @property
    def log_evidence(self) -> Estimate:
        """The log of the mean weight, with the jackknife's error over the islands."""
        islands, weights = self._islands, jnp.exp(self.log_weights)
        totals = islands.sums(weights)
        value = self.log_offset + jnp.log(jnp.sum(totals)) - math.log(islands.num_particles)
        changes = jackknife.leave_one_out_of_log(totals, jnp.asarray(islands.populations, totals.dtype))
        stderr = jnp.hypot(jackknife.standard_error(changes), rounding(value))
        status = flag(value == -jnp.inf, Status.ZERO_WEIGHTS) | flag(~(value < jnp.inf), Status.NOT_FINITE)
        return make_estimate(
            value[None],
            stderr[None],
            jnp.ones_like(stderr)[None],
            output=value,
            num_samples=count_array(islands.num_particles),
            status=status,
            diagnosis=flag(islands.rests_on_few(weights) | (islands.count == 1), Status.LOW_ESS),
            df=max(islands.count - 1.0, 1.0),
        )


def _is_uneven(population: Population) -> Array:
    return population.efficiency < MIN_EFFICIENCY


class FeynmanKac(NamedTuple):
    """A particle method, as the functions that `run_particles` calls. Each works on all particles at once.

    Attributes:
        start: `start(key, count)` gives so many particles, their log-weights, and the first `shared`.
        propagate: `propagate(key, population)` gives the next particles and the next `shared`.
        weigh: `weigh(population)` gives what each of the propagated particles adds to its log-weight.
        record: If given, `record(population)` is a pytree of arrays to keep after each step.
        resamples: `resamples(population)` is whether to resample before a step. By default that is when
            `population.efficiency` is below 0.7.
        goes_on: If given, the run ends as soon as `goes_on(population)` is false. It then has no records.
    """

    start: Callable[[Array, int], tuple[PyTree, Array, PyTree]]
    propagate: Callable[[Array, Population], tuple[PyTree, PyTree]]
    weigh: Callable[[Population], Array]
    record: Callable[[Population], PyTree] | None = None
    resamples: Callable[[Population], ArrayLike] = _is_uneven
    goes_on: Callable[[Population], Array] | None = None


def always(population: Population) -> bool:
    """The `resamples` of a model that resamples before every step."""
    return True


@sampler
def run_particles(
    key: Array, model: FeynmanKac, *, num_particles: int, num_steps: int, num_islands: int | None = None
) -> tuple[Population, PyTree]:
    """Run a particle method of your own: resample, propagate and weigh, step after step.

    Args:
        key: A PRNG key.
        model: The method.
        num_particles: How many particles. The model's functions may get a few more, which have no weight.
        num_steps: How many steps; or with `model.goes_on`, the most.
        num_islands: In how many independent groups to resample, from which `log_evidence` has its error bar.
            By default from 8 to 32.

    Returns:
        The last population, and the records of all steps along a first axis.

    >>> import jax, jax.numpy as jnp, jmc
    >>> walk = jmc.extend.FeynmanKac(  # five normal steps all stay above 0 with the chance 63 / 256
    ...     start=lambda key, count: (jnp.zeros(count), jnp.zeros(count), None),
    ...     propagate=lambda key, now: (now.particles + jax.random.normal(key, now.particles.shape), None),
    ...     weigh=lambda now: jnp.where(now.particles > 0, 0.0, -jnp.inf),
    ... )
    >>> last, _ = jmc.extend.run_particles(jax.random.key(0), walk, num_particles=100_000, num_steps=5)
    >>> print(f"{last.log_evidence.value:.1f}")
    -1.4

    Del Moral (2004), Feynman-Kac formulae.
    """
    if not isinstance(model, FeynmanKac):
        raise TypeError(f"model must be a jmc.extend.FeynmanKac; got {type(model).__name__}")
    if model.record is not None and model.goes_on is not None:
        raise ValueError("a model with goes_on takes an unknown number of steps, so it can have no record")
    num_steps = check_size("num_steps", num_steps)
    if num_islands is None:
        islands = Islands.of(check_size("num_particles", num_particles, minimum=8), min_size=256)
    else:
        num_islands = check_size("num_islands", num_islands)
        islands = Islands(check_size("num_particles", num_particles, minimum=num_islands), num_islands)
    result, inputs = detached(lambda: run(key, model, islands, num_steps))
    return no_gradient(result, inputs, _NO_GRADIENT)


def run(key: Array, model: FeynmanKac, islands: Islands, num_steps: int) -> tuple[Population, PyTree]:
    """`run_particles`, for arguments that have been checked. It must not be differentiated."""
    return run_from(key, model, begin(key, model, islands), num_steps)


def begin(key: Array, model: FeynmanKac, islands: Islands) -> Population:
    """The population before any step."""
    particles, log_weights, shared = model.start(key_at(key, 0), islands.num_places)
    _check_shapes("start", (particles, log_weights), islands)
    log_weights = jnp.asarray(log_weights, jnp.result_type(log_weights, jnp.float32))
    equal = jnp.where(islands.is_real, 0, -jnp.inf).astype(log_weights.dtype)
    zero = jnp.zeros((), equal.dtype)
    return _weighed(Population(particles, equal, zero, zero, shared, jnp.int32(0), islands), log_weights)


def run_from(
    key: Array, model: FeynmanKac, first: Population, num_steps: int, *, is_differentiated: bool = False
) -> tuple[Population, PyTree]:
    """`run`, from what `begin` gave for this key. If `is_differentiated`, particles may have derivatives."""
    resampled = _resampled_by_index if is_differentiated else _resampled

    def step(population: Population, t: Array) -> Population:
        population = resampled(key_at(key, 2 * t + 1), population, model.resamples(population))
        particles, shared = model.propagate(key_at(key, 2 * t + 2), population)
        population = replace(population, particles=particles, shared=shared)
        return replace(_weighed(population, model.weigh(population)), step=t + 1)

    def record(population: Population, _: Array) -> tuple[Population, PyTree]:
        kept = None if model.record is None else model.record(population)
        return population, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], kept)

    if (goes_on := model.goes_on) is None:
        last, history = drive(step, first, lambda t: t, num_steps, stage_steps=1, end_stage=record)
    else:
        is_running = lambda now: goes_on(now) & (now.step < num_steps)  # noqa: E731
        last, history = loops.while_loop(is_running, lambda now: step(now, now.step), first, turns=32), None
    count = first._islands.num_particles
    real = jax.tree.map(lambda leaf: leaf[..., :count], (last.particles, last.log_weights))
    return replace(last, particles=real[0], log_weights=real[1]), first_of(history)


def _resampled(key: Array, population: Population, is_due: ArrayLike) -> Population:
    def resample(old: tuple[PyTree, Array], key_data: Array, is_due: ArrayLike) -> tuple[PyTree, Array]:
        ancestors, log_weights = islands.resample(jax.random.wrap_key_data(key_data, impl=impl), old[1])
        ancestors = jnp.where(is_due, ancestors, jnp.arange(len(ancestors), dtype=ancestors.dtype))
        return take(old[0], ancestors), jnp.where(is_due, log_weights, old[1])

    islands = population._islands
    old = population.particles, population.log_weights
    # The key goes in as plain data. JAX's check for reuse cannot know that `where_due` uses it at most once.
    key_data, impl = jax.random.key_data(key), jax.random.key_impl(key)
    if is_due is True:
        new = resample(old, key_data, is_due)
    else:
        new = backend.where_due(jnp.asarray(is_due), resample, old, key_data, is_due)
    return replace(population, particles=new[0], log_weights=new[1])


def _resampled_by_index(key: Array, population: Population, is_due: ArrayLike) -> Population:
    """`_resampled`, with the particles kept out of the loop that skips the work, as reverse mode needs."""
    places = jnp.arange(len(population.log_weights), dtype=jnp.int32)
    ancestors = _resampled(key, replace(population, particles=places), is_due)
    return replace(ancestors, particles=take(population.particles, ancestors.particles))


def _weighed(population: Population, increments: Array) -> Population:
    """A particle with no weight stays so. A NaN or +inf among the others makes the offset NaN or +inf."""
    _check_shapes("weigh", increments, population._islands)
    increments = jnp.where(population.is_alive, increments.astype(population.log_weights.dtype), -jnp.inf)
    shift = largest(population.log_weights + increments)
    log_weights = population.log_weights + (increments - shift)
    return replace(
        population, log_weights=log_weights, log_offset=population.log_offset + shift, log_increment=shift
    )


def _check_shapes(name: str, arrays: PyTree, islands: Islands) -> None:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(arrays)]
    if any(shape[-1:] != (islands.num_places,) for shape in shapes) or len(shapes[-1]) != 1:
        raise ValueError(
            f"the model's {name} must give arrays whose last axis is that of the {islands.num_places} "
            f"particles, and one log-weight for each; got shapes {shapes[:5]}"
        )
