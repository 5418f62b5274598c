"""Three classical uses of rejection: a box around a density, a region, and the tail of a normal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.closure import differentiable_inputs
from jmc.autodiff.rules import detached
from jmc.backend import materialize, vmap_in_batches
from jmc.core.arguments import check_callable, check_number, check_size
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, any_leaf, as_float, first_of
from jmc.distributions import adapter, noise
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.elementary import Uniform
from jmc.exact.draws import Draws, draws_from
from jmc.exact.rejection import rejection_sample
from jmc.exact.rounds import Progress, Round, block_size, check_budget, collect
from jmc.execution.compilation import sampler


@sampler
def hit_or_miss(
    key: Array,
    logdensity_fn: Callable[[Array], ArrayLike],
    low: ArrayLike,
    high: ArrayLike,
    *,
    num_samples: int,
    log_height: ArrayLike | None = None,
    max_proposals: int | None = None,
) -> Draws:
    """Draw from a bounded density on a box, by throwing points at a box around its graph.

    A point (x, y), uniform on [low, high] x [0, height], is a hit if y <= p(x). The acceptance rate is the
    share of the box that lies under p.

    Args:
        key: A PRNG key.
        logdensity_fn: log p at one point, up to a constant.
        low: The lower corner of the box: a number, or an array for several dimensions.
        high: The upper corner.
        num_samples: How many draws.
        log_height: An upper bound on `logdensity_fn`. By default it is found by optimisation.
        max_proposals: The budget, as in `rejection_sample`.

    >>> import jax, jax.numpy as jnp, jmc
    >>> draws = jmc.hit_or_miss(jax.random.key(0), jnp.log, 0.0, 1.0, num_samples=10_000, log_height=0.0)
    >>> print(f"{draws.acceptance_rate:.1f}")
    0.5

    Von Neumann (1951), Various techniques used in connection with random digits.
    """
    box = Uniform(low, high)
    log_bound = None
    if log_height is not None:
        check_number("log_height", log_height, is_finite=True)
        log_bound = log_height + jnp.sum(jnp.log(box.high - box.low))
    return rejection_sample(
        key, logdensity_fn, box, num_samples=num_samples, log_bound=log_bound, max_proposals=max_proposals
    )


@sampler
def restricted_sample(
    key: Array,
    region_fn: Callable[[PyTree], ArrayLike],
    dist: DistributionLike,
    *,
    num_samples: int,
    max_proposals: int | None = None,
) -> Draws:
    """Draw from `dist` given that the draw lies in a region, by discarding those that do not.

    The acceptance rate is the region's probability.

    Args:
        key: A PRNG key.
        region_fn: Whether one draw lies in the region, as one boolean.
        dist: A distribution. It needs `log_prob` only for gradients.
        num_samples: How many draws.
        max_proposals: The budget, as in `rejection_sample`.

    >>> import jax, jax.numpy as jnp, jmc
    >>> square = jmc.distributions.Uniform(-jnp.ones(2), 1.0)
    >>> in_disc = lambda x: jnp.sum(x * x) < 1
    >>> disc = jmc.restricted_sample(jax.random.key(0), in_disc, square, num_samples=50_000)
    >>> print(f"{4 * disc.acceptance_rate:.1f}")
    3.1

    Devroye (1986), Non-Uniform Random Variate Generation, section II.3.
    """
    check_callable("region_fn", region_fn)
    adapter.check_distribution("dist", dist)
    num_samples = check_size("num_samples", num_samples)
    max_proposals = check_budget(max_proposals, num_samples)
    size = block_size(adapter.draw_type(dist), num_samples, max_proposals)

    def is_inside(x: PyTree) -> Array:
        verdict = jnp.asarray(region_fn(x))
        if verdict.dtype != jnp.bool_:
            raise TypeError(f"region_fn must return a boolean; got {verdict.dtype}")
        if verdict.shape:
            raise ValueError(f"region_fn must return one boolean for one draw; got shape {verdict.shape}")
        return verdict

    def play(key: Array, index: Array, *_: object) -> tuple[Round, None]:
        x = materialize(lambda: adapter.draw(dist, key, (size,)))
        is_invalid = any_leaf(jnp.isnan, x)
        if has_density and adapter.has_integers(dist):
            # An integer has no NaN, so an invalid distribution shows only in its density.
            is_invalid |= jnp.isnan(adapter.log_density(dist, first_of(x)))
        return Round(x, vmap_in_batches(is_inside)(x), size, flag(is_invalid, Status.NOT_FINITE)), None

    def run() -> tuple[PyTree, Progress, None]:
        status = adapter.status_of(dist)
        return collect(key, play, None, num_samples=num_samples, max_proposals=max_proposals, status=status)

    has_density = adapter.has_density(dist)
    (samples, progress, _), inputs = detached(run)
    if not has_density:
        return draws_from(samples, progress, lambda _: jnp.zeros(()), edges=inputs)
    # Whatever the region closes over moves its edge.
    _, edges = differentiable_inputs(lambda x: is_inside(x) * 1.0, first_of(samples))
    return draws_from(
        samples, progress, lambda x: adapter.log_density(dist, x), edges=(edges, adapter.edges(dist))
    )


@sampler
def normal_tail_sample(key: Array, low: ArrayLike, *, num_samples: int) -> Draws:
    """Draw a standard normal Z given Z >= low, under an exponential envelope.

    A proposal y = low + Exp(rate) is accepted with probability exp(-(y - rate)^2 / 2), where
    rate = max(low, 1). The acceptance rate is 0.66 at low = 1 and rises to 1 with low.

    Args:
        key: A PRNG key.
        low: Where the tail starts. Below -2 or so, `distributions.TruncatedNormal` is much faster.
        num_samples: How many draws.

    >>> import jax, jmc
    >>> print(f"{jmc.normal_tail_sample(jax.random.key(0), 40.0, num_samples=1000).samples.mean():.1f}")
    40.0

    Devroye (1986), Non-Uniform Random Variate Generation, section IX.1.2.
    """
    num_samples = check_size("num_samples", num_samples)
    check_number("low", low, is_finite=True)
    start = as_float(low)
    rate, size = jnp.maximum(start, 1.0), block_size(start, num_samples, None)

    def play(key: Array, index: Array, *_: object) -> tuple[Round, None]:
        e = materialize(lambda: noise.exponential(key, (2, size), start.dtype))
        is_accepted = jnp.square((start - rate) + e[0] / rate) / 2 <= e[1]
        return Round(start + e[0] / rate, is_accepted, size, jnp.int32(0)), None

    def run() -> tuple[PyTree, Progress, None]:
        status = flag(~jnp.isfinite(start), Status.INVALID_PARAMETER)
        return collect(key, play, None, num_samples=num_samples, max_proposals=None, status=status)

    (samples, progress, _), _ = detached(run)
    return draws_from(samples, progress, lambda x: -x * x / 2, edges=start)
