"""Integrals over boxes, whose sides may be infinite, as means over the unit cube."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps, breaks_of
from jmc.autodiff.rules import detached, may_be_differentiated, straight_through
from jmc.core.arguments import check_callable, check_choice, check_size, require
from jmc.core.known import is_known, surely
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, as_float, invalidate, ravel, replace
from jmc.distributions import Uniform
from jmc.distributions.base import Parameter
from jmc.execution.compilation import compiled, sampler
from jmc.integration import vegas
from jmc.integration.designs import METHODS
from jmc.integration.estimator import Estimator, invalid_if
from jmc.integration.sobol import sobol_words
from jmc.integration.unseen_mass import MAX_DIMENSION, UnseenMass, unseen_mass
from jmc.streaming.blocks import Blocks, block_size, stream
from jmc.streaming.means import as_table, rounding, shaped_like
from jmc.streaming.moments import RunningMoments
from jmc.streaming.quantization import MAX_OFFSET, quantization_bias

MAX_CELLS = 2**31 - 1
BOUNDARY_POINTS = 2**16


@sampler
def integrate(
    key: Array,
    fn: Callable[[Array], PyTree],
    low: Parameter,
    high: Parameter,
    *,
    num_samples: int,
    method: str = "iid",
) -> Estimate:
    """Estimate the integral of `fn` over a box, as its volume times the mean of `fn` at uniform points.

    An infinite side is mapped to a finite one by x = low + (1 - u) / u, or on the whole line by
    x = (u - 1/2) / (u (1 - u)). That suits an integrand whose mass lies within about 10 of the finite limit,
    or of 0, and which falls at least as fast as 1 / x^2; otherwise shift and rescale it first.

    The value can be differentiated in the limits and in whatever `fn` closes over.

    Args:
        key: A PRNG key.
        fn: A function of one point, shaped like the limits, that returns an array or a pytree.
        low: The lower limit of each coordinate.
        high: The upper limits, which broadcast against `low`.
        num_samples: How many evaluations of `fn`.
        method: "iid", "antithetic", "stratified" or "sobol", as for `expectation`; or "vegas", for an
            integrand with peaks. That spends about a quarter of `num_samples`, which must be 1,024 or more,
            on learning where they are. The last three methods also probe the limits for singularities.

    >>> import jax, jax.numpy as jnp, jmc
    >>> area = jmc.integrate(
    ...     jax.random.key(0), lambda x: jnp.exp(-x * x), -jnp.inf, jnp.inf, num_samples=4096, method="sobol")
    >>> print(f"{area.value ** 2:.2f}")
    3.14

    Reference: Metropolis and Ulam (1949), The Monte Carlo method.
    """
    box = Box(fn, low, high)
    check_choice("method", method, (*METHODS, "vegas"))
    if method == "vegas":
        estimate = _by_vegas(key, box, num_samples)
    else:
        cube = Uniform(np.zeros(box.low.shape, box.low.dtype), np.ones(box.low.shape, box.low.dtype))
        estimator = Estimator(key, box.integrand, cube, num_samples, method, jumping_fn=box.jumping_integrand)
        estimator.bias_of = None if surely(_has_floats_enough, low, high) else box.quantization_bias
        one_cell = jnp.tile(jnp.arange(2, dtype=box.low.dtype), (box.low.size, 1))
        estimate = _replicated(estimator, box, one_cell) if estimator.is_replicated else estimator.run()
    return invalid_if(~box.is_valid, estimate)


def _by_vegas(key: Array, box: "Box", num_samples: int) -> Estimate:
    grid_key, key = jax.random.split(key)
    grid, num_left, num_spent = vegas.adapt(grid_key, box.integrand, box.low, num_samples)
    plain, jumping = vegas.weighted(box.integrand), vegas.weighted(box.jumping_integrand)
    estimator = Estimator(key, plain, grid, num_left, "sobol", jumping_fn=jumping)
    estimator.is_fitted = True
    estimator.bias_of = lambda draws, values: box.quantization_bias(draws[1], values, draws[0])
    estimate, num_points = _replicated(estimator, box, grid.edges), estimator.num_rows * estimator.width
    status = estimate.status | flag(grid.is_pinched, Status.INACCURATE)
    return replace(estimate, num_samples=count_array(num_points + num_spent), status=status)


def _allowing_for(unseen: UnseenMass, estimate: Estimate) -> Estimate:
    """`estimate`, with the unseen mass in its error bar, and a flag if most of that bar may be infinite."""
    seen, ess = ravel(estimate.stderr)[0], ravel(estimate.ess)[0]
    total = unseen.total.astype(seen.dtype)
    stderr = jnp.where(seen > 0, jnp.hypot(seen, total), seen)
    ess /= jnp.where(seen > 0, 1 + (total / seen) ** 2, 1)
    may_diverge = (unseen.diverging > 2 * seen) & (unseen.diverging > unseen.total / 2)
    status = estimate.status | flag(jnp.any(may_diverge), Status.INACCURATE)
    restore = shaped_like(estimate.stderr)
    return replace(estimate, stderr=restore(stderr), ess=restore(ess), status=status)


def _replicated(estimator: Estimator, box: "Box", edges: Array) -> Estimate:
    """For a design with replicates, whose points are spread evenly between the `edges` along each axis."""
    estimator.breaks = breaks_of(box.fn, box.low)
    estimate, num_points = estimator.run(), estimator.num_rows * estimator.width
    if box.low.size > MAX_DIMENSION:
        return estimate
    unseen, _ = detached(lambda: unseen_mass(box.integrand, box.low.shape, edges, num_points, box.spacings()))
    return _allowing_for(unseen, estimate)


def midpoint(fn: Callable[[Array], PyTree], low: Parameter, high: Parameter, *, num_cells: int) -> PyTree:
    """Integrate `fn` over a box by the midpoint rule, the deterministic baseline.

    With n = num_cells^d evaluations in d dimensions, the error falls as n^(-2/d) for a smooth integrand, so
    Monte Carlo's n^(-1/2) wins beyond four dimensions. There is no error bar.

    Args:
        fn: A function of one point, shaped like the limits, that returns an array or a pytree.
        low: The lower limit of each coordinate. Infinite limits are mapped as in `integrate`.
        high: The upper limits, which broadcast against `low`.
        num_cells: How many cells along each axis. A grid of 2^31 cells or more is refused.

    >>> import jmc
    >>> print(f"{jmc.midpoint(lambda x: 3 * x**2, 0.0, 2.0, num_cells=10):.2f}")
    7.98
    """
    return compiled(_midpoint, None, fn, low, high, check_size("num_cells", num_cells))


def _midpoint(
    _: None, fn: Callable[[Array], PyTree], low: Parameter, high: Parameter, num_cells: int
) -> PyTree:
    box = Box(fn, low, high)
    dimension = box.low.size
    if dimension * math.log2(num_cells) > 32 or num_cells**dimension > MAX_CELLS:
        raise ValueError(
            f"num_cells={num_cells} in {dimension} dimensions makes a grid of {num_cells}^{dimension} "
            "cells, too many to finish; use fewer, or jmc.integrate"
        )
    blocks = Blocks.of(num_cells**dimension, block_size(box.integrand, box.low))

    def block(index: Array) -> RunningMoments:
        cells = jnp.minimum(index * blocks.size + jnp.arange(blocks.size, dtype=jnp.uint32), blocks.total - 1)
        digits = jnp.stack([cells // num_cells**axis % num_cells for axis in range(dimension)], axis=1)
        centres = (digits.astype(box.low.dtype) + 0.5) / num_cells
        values = as_table(jax.vmap(box.integrand)(centres.reshape(-1, *box.low.shape)))
        return RunningMoments.of(values, is_real=blocks.is_real(index))

    value = stream(block, blocks.count).mean
    if may_be_differentiated():
        value = _with_differences(box, value)
    return shaped_like(jax.eval_shape(box.integrand, box.low))(invalidate(~box.is_valid, value))


def _with_differences(box: "Box", value: Array) -> Array:
    """`value`, with its derivative in whatever moves a jump, from Sobol points, as a grid is too regular."""
    count = min(8 * block_size(box.integrand, box.low), BOUNDARY_POINTS)
    words = sobol_words(jax.random.key(0), jnp.arange(count, dtype=jnp.uint32), count, 1, box.low.size)
    points = ((words[:, 0].T >> 9).astype(box.low.dtype) + 0.5).reshape(-1, *box.low.shape) * 2.0**-23
    jumps = Jumps.of(box.jumping_integrand, points[0])
    return jumps.guarded(value + jumps.differences(jumps.sample_of(points)), "fn")


class Box:
    """An integral's checked limits, and its integrand on the unit cube."""

    def __init__(self, fn: Callable[[Array], PyTree], low: Parameter, high: Parameter) -> None:
        check_callable("fn", fn)
        lower, upper = as_float((jnp.asarray(low), jnp.asarray(high)))
        try:
            shape, dtype = jnp.broadcast_shapes(lower.shape, upper.shape), jnp.result_type(lower, upper)
        except ValueError:
            raise ValueError(
                f"low and high must broadcast; got shapes {lower.shape} and {upper.shape}"
            ) from None
        if not math.prod(shape):
            raise ValueError(f"low and high must have at least one coordinate; got shape {shape}")
        require(lambda a, b: a.astype(dtype) < b.astype(dtype), "low must be below high", low=low, high=high)
        self.fn = fn
        self.low, self.high = (jnp.broadcast_to(limit.astype(dtype), shape) for limit in (lower, upper))
        self.fixed_limits = stop_gradient((self.low, self.high))
        self.is_valid = jnp.all(self.low < self.high)
        jumps = Jumps.if_differentiated(fn, self.low)
        self.is_piecewise = jumps.is_crossed_by_the_draw(Kind.JUMP, Kind.KINK)
        self.plain_fn = jumps.plain()
        self.traced_sides = [side for side, limit in enumerate((low, high)) if not is_known(limit)]
        self.is_finite = surely(np.isfinite, low) and surely(np.isfinite, high)

    def integrand(self, u: Array) -> PyTree:
        """`fn` at the point that `u` stands for, times the Jacobian. It has no derivative across a jump."""
        if not (self.is_piecewise and self.traced_sides):
            return self._weighted(*self._place(u, self.low, self.high))
        # Moving a limit would drag the points across any jump unseen, so use Leibniz's rule instead.
        fixed = self._weighted(*self._place(u, *self.fixed_limits))
        gains = [self._gain(u, side) for side in self.traced_sides]
        return jax.tree.map(lambda value, *parts: straight_through(value, sum(parts, value)), fixed, *gains)

    def jumping_integrand(self, u: Array) -> PyTree:
        """`integrand` with its jumps exposed to finite differences, and with the limits held fixed."""
        return self._weighted(*self._place(u, *self.fixed_limits), self.fn)

    def quantization_bias(self, u: Array, values: Array, weights: Array | float = 1.0) -> Array:
        """The bias of the mean that comes from rounding the points x(u) to floats."""
        points, stretches = jax.vmap(self._place, (0, None, None))(u, self.low, self.high)
        return quantization_bias(
            self.fn, points, values, weights * jnp.prod(stretches.reshape(len(u), -1), axis=1)
        )

    def spacings(self) -> Array:
        """Beside each face of the cube, the least step in u that moves x(u), with axes (side, coordinate)."""
        step = np.finfo(self.low.dtype).epsneg
        ends = np.array([step, 1 - step], self.low.dtype)
        faces = jnp.broadcast_to(ends.reshape(2, *[1] * self.low.ndim), (2, *self.low.shape))
        x, stretches = jax.vmap(self._place, (0, None, None))(faces, *self.fixed_limits)
        of_x = (rounding(x) / stretches).reshape(2, -1)
        return jnp.maximum(of_x, np.array([[0], [step]], of_x.dtype))

    def _gain(self, u: Array, side: int) -> PyTree:
        """Leibniz's term for the lower or upper limits: zero, with `fn` on each face as its derivative."""
        limits = [jnp.where(jnp.isinf(x), stop_gradient(x), x) for x in (self.low, self.high)]
        halfway = [jnp.where(jnp.isinf(x), x, (x + stop_gradient(x)) / 2) for x in limits]
        x, stretches = self._place(u, *halfway)
        is_finite = jnp.isfinite(limits[side])
        limit = jnp.where(is_finite, limits[side], 0.0)
        face = jnp.where(is_finite, _inside(halfway[side], *halfway), x)
        moves = (limit - stop_gradient(limit)) * (1 if side else -1)

        def across(is_axis: Array) -> PyTree:
            return self._weighted(jnp.where(is_axis, face, x), jnp.where(is_axis, moves, stretches))

        axes = jnp.eye(x.size, dtype=bool).reshape(x.size, *x.shape)
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), jax.vmap(across)(axes))

    def _place(self, u: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The point x(u), and dx/du for each coordinate."""
        if self.is_finite:
            return _inside(low + (high - low) * u, low, high), high - low
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        a, b, v = jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0), 1 - u
        cases = [has_low & has_high, has_low, has_high]
        x = _first(cases, [a + (b - a) * u, a + v / u, b - v / u], (u - 0.5) / (u * v))
        stretches = _first(cases, [b - a, 1 / u**2, 1 / u**2], (1 / u**2 + 1 / v**2) / 2)
        return _inside(x, low, high), stretches

    def _weighted(self, x: Array, stretches: Array, fn: Callable[[Array], PyTree] | None = None) -> PyTree:
        jacobian = jnp.prod(stretches)
        return jax.tree.map(
            lambda leaf: leaf * jacobian.astype(leaf.dtype), as_float((fn or self.plain_fn)(x))
        )


def _has_floats_enough(low: Any, high: Any) -> Any:
    with np.errstate(invalid="ignore"):
        width = np.where(np.isfinite(high - low), high - low, 1)
    nearest = np.minimum(abs(low), abs(high))
    return (nearest < MAX_OFFSET * width) | np.isinf(nearest)


def _first(cases: list[Array], choices: list[Array], otherwise: Array) -> Array:
    for case, choice in zip(reversed(cases), reversed(choices), strict=True):
        otherwise = jnp.where(case, choice, otherwise)
    return otherwise


def _inside(x: Array, low: Array, high: Array) -> Array:
    """Move `x` off a limit onto which it has rounded, where the integrand may be singular."""
    low, high = stop_gradient((low, high))
    return straight_through(jnp.clip(stop_gradient(x), jnp.nextafter(low, high), jnp.nextafter(high, low)), x)
