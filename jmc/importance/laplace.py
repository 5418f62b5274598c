"""Laplace's approximation: the normal that matches a log-density's Taylor series at its mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jmc.autodiff.rules import detached, is_reverse_only, straight_through
from jmc.backend import loops
from jmc.core.arguments import scalar_valued
from jmc.core.positions import as_position
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, as_float, invalidate, matmul, ravel, replace, select
from jmc.diagnostics import other_modes
from jmc.execution.compilation import compiled
from jmc.importance.proposals import EllipticalProposal, check_df
from jmc.streaming.means import rounding
from jmc.streaming.moments import nonzero
from jmc.supports.transform import Transform, read_support

MAX_ROUNDS = 30
STEPS_PER_ROUND = 20
# The search stops when Newton's step is this short, in standard deviations; ten times as long still passes.
TOLERANCE = 0.01

Energy = Callable[[Array], Array]


def laplace_proposal(
    logdensity_fn: Callable[[PyTree], Array],
    initial_position: PyTree,
    *,
    df: ArrayLike | None = None,
    support: PyTree = None,
) -> EllipticalProposal:
    """A proposal centred on the target's mode, whose scale matrix is the inverse of minus the Hessian there.

    The mode is found by rounds of L-BFGS, each in coordinates that the Hessian at its start makes round, so
    the parameters may differ in scale by many orders of magnitude.

    Args:
        logdensity_fn: The target's log-density at one position, twice differentiable at its mode.
        initial_position: Where the search starts: an array or a pytree.
        df: None for a normal, or the degrees of freedom of a Student t. About 5 is safe for most posteriors,
            whose tails are heavier than a normal's.
        support: Where each parameter may lie: one of `jmc.supports`, or a pytree of them. The fit is then in
            the free coordinates, and its draws and density are on the natural scale.

    Returns:
        A distribution over positions, with `loc`, `scale_matrix` and `status`. Its flags are `NOT_CONVERGED`
        or `MISSED_MODE`, with the fit kept; and `NOT_A_PEAK` or `INVALID_START`, with draws that are NaN. It
        has first derivatives in what `logdensity_fn` closes over, by the implicit function theorem.

    >>> import jax.numpy as jnp, jmc
    >>> proposal = jmc.laplace_proposal(lambda x: 9 * x - 3 * jnp.exp(x), 0.0, df=5)
    >>> print(f"{jnp.exp(proposal.loc):.2f} {1 / proposal.scale_matrix[0, 0]:.2f}")
    3.00 9.00

    Reference: Tierney and Kadane (1986), Accurate approximations for posterior moments and marginal
    densities.
    """
    check_df(df)
    position = as_position(initial_position)
    if support is None:
        return compiled(_fit, position, logdensity_fn, df)
    support = read_support(support)
    transform = Transform.of(support, position)
    transform.check(position)
    if transform.circles is not None:
        raise ValueError(
            "laplace_proposal takes no periodic support, since its density would not wrap around. Give an "
            "interval of one period, with its ends opposite the mode"
        )
    return compiled(_fit_within, position, logdensity_fn, df, transform)


def _fit_within(
    position: PyTree, logdensity_fn: Callable[[PyTree], Array], df: ArrayLike | None, transform: Transform
) -> EllipticalProposal:
    position, logdensity = as_float(position), scalar_valued("logdensity_fn", logdensity_fn)
    start = invalidate(~transform.contains(position), transform.unconstrain(position))
    return replace(
        _fit(start, lambda free: transform.free_logdensity(logdensity, free), df), _transform=transform
    )


def _fit(
    initial_position: PyTree, logdensity_fn: Callable[[PyTree], Array], df: ArrayLike | None
) -> EllipticalProposal:
    logdensity_fn = scalar_valued("logdensity_fn", logdensity_fn)
    start, unravel = ravel(initial_position)

    def energy(x: Array) -> Array:
        return -logdensity_fn(unravel(x)).astype(start.dtype)

    (point, status), _ = detached(lambda: _find_peak(energy, start))
    # A Newton step from the mode goes nowhere, but has the mode's derivative.
    newton = matmul(point.factor, matmul(point.factor.T, jax.grad(energy)(point.position)))
    mode = straight_through(point.position, point.position - newton)
    factor = straight_through(point.factor, _inverse_factor(_hessian(energy, mode)))
    return EllipticalProposal.of(initial_position, *invalidate(is_fatal(status), (mode, factor)), df, status)


class _QuadraticModel(NamedTuple):
    """A position, with the quadratic model of the energy there.

    Attributes:
        factor: A lower triangular L for which x + L z makes the energy round: L L^T = H^-1 if `is_convex`.
        slope: The gradient in z. Its length is that of Newton's step, in standard deviations.
    """

    position: Array
    energy: Array
    factor: Array
    slope: Array
    is_convex: Array

    @staticmethod
    def at(energy: Energy, x: Array) -> "_QuadraticModel":
        hessian, (value, gradient) = _hessian(energy, x), jax.value_and_grad(energy)(x)
        factor = _inverse_factor(hessian)
        # A variance that correlations inflate by as much as the precision allows is made of rounding errors.
        inflation = jnp.sum(factor**2, axis=1) * jnp.diagonal(hessian)
        is_convex = jnp.all(inflation < 0.25 / np.finfo(x.dtype).eps)
        curvature = jnp.abs(jnp.diagonal(hessian)) + jnp.abs(gradient) / (1 + jnp.abs(x))
        scales = jnp.where((curvature > 0) & jnp.isfinite(curvature), jax.lax.rsqrt(curvature), 1.0)
        factor = jnp.where(is_convex, factor, jnp.diag(scales))
        return _QuadraticModel(x, value, factor, matmul(factor.T, gradient), is_convex)

    @property
    def distance(self) -> Array:
        """The length of Newton's step in standard deviations, less what the spacing of floats explains."""
        spacing = jnp.sum(rounding(self.position) / jnp.abs(jnp.diagonal(self.factor)))
        return _length(self.slope) - jnp.minimum(spacing, 0.5)


def _find_peak(energy: Energy, start: Array) -> tuple[_QuadraticModel, Array]:
    """The point where the search for a minimum ends, and its flags."""

    def should_continue(carry: tuple[Array, Array, _QuadraticModel]) -> Array:
        rounds, x, point = carry
        has_moved = jnp.any(jnp.abs(x - point.position) > 0) & (rounds < MAX_ROUNDS)
        return (rounds == 0) | has_moved

    def one_round(carry: tuple[Array, Array, _QuadraticModel]) -> tuple[Array, Array, _QuadraticModel]:
        rounds, x, last = carry
        point = _QuadraticModel.at(energy, x)
        # Newton's method doubles the digits in one more round, so stop only after two that were near.
        is_done = (point.distance < TOLERANCE) & (last.distance < TOLERANCE) & (rounds > 0)
        return rounds + 1, jnp.where(is_done, x, _descend(energy, point)), point

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _QuadraticModel.at(energy, start)))
    _, _, point = loops.while_loop(should_continue, one_round, (jnp.int32(0), start, blank), turns=4)

    has_converged = point.distance < 10 * TOLERANCE
    is_peak = point.is_convex & (~has_converged | _rises_like_a_bowl(energy, point))
    status = flag(~has_converged, Status.NOT_CONVERGED) | flag(~is_peak, Status.NOT_A_PEAK)
    status |= flag((status == 0) & _has_another_mode(energy, point), Status.MISSED_MODE)
    return point, jnp.where(jnp.isfinite(energy(start)), status, int(Status.INVALID_START))


def _has_another_mode(energy: Energy, point: _QuadraticModel) -> Array:
    if point.position.size > other_modes.MAX_DIMENSION:
        return jnp.array(False)
    found = other_modes.search(lambda x: -energy(x), point.position, point.factor)
    return jnp.any(found.are_missed(0.0))


def _rises_like_a_bowl(energy: Energy, point: _QuadraticModel) -> Array:
    """Whether the energy rises as the Hessian says, by t^2 / 2 at t standard deviations, within wide limits.

    Along a ridge or towards an asymptote it does not rise; where the Hessian vanishes, as for x^4, it soars.
    """
    distances = np.array([1.0, -1.0, 0.25, -0.25], point.position.dtype)
    steps = (distances[:, None, None] * point.factor.T[None]).reshape(-1, point.position.size)
    rises = jax.vmap(energy)(point.position[None] + steps) - point.energy
    far, near = jnp.min(jnp.where(jnp.isnan(rises), jnp.inf, rises).reshape(2, 2, -1), axis=1)
    noise = 4 * rounding(point.energy)
    return jnp.all((far > 0.02 - noise) & (near < 0.5 + noise))


def _descend(energy: Energy, point: _QuadraticModel) -> Array:
    """A position of lower energy than `point`, or the same one if none is found."""
    newton = point.position - matmul(point.factor, point.slope)
    # Near the mode, rounding hides the fall in energy from a line search, while the gradient is still sound.
    noise = 8 * rounding(point.energy)
    is_near = point.is_convex & (point.distance**2 < jnp.maximum(0.1, noise))
    is_near &= energy(newton) <= point.energy + noise + TOLERANCE**2

    # L-BFGS first takes a step of length 1 in z. Make that Newton's, but no longer than x itself, since far
    # from the mode a small curvature is no guide; and make the slope there 1.
    step = jnp.max(jnp.abs(newton - point.position) / (1 + jnp.abs(point.position)))
    length = _length(point.slope)
    stride = length / jnp.maximum(step, 1.0)

    def rounded(z: Array) -> Array:
        value = energy(point.position + matmul(point.factor, stride * z))
        return jnp.where(jnp.isnan(value), jnp.inf, value / length / stride)

    z = _lbfgs(rounded, jnp.zeros_like(newton), should_run=~is_near & jnp.isfinite(point.energy + stride))
    return jnp.where(is_near, newton, point.position + matmul(point.factor, stride * z))


def _lbfgs(objective: Energy, start: Array, should_run: Array) -> Array:
    """Take a few steps of L-BFGS, for as long as each lowers the objective.

    Each tries a ladder of lengths at once and keeps the best. optax's line searches would make an accelerator
    wait for the host at every trial, and cannot be traced inside `shard_map`.
    """
    optimizer = optax.scale_by_lbfgs()
    lengths = 2.0 ** np.arange(-18, 6, dtype=start.dtype)

    def step(carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        count, z, state, _ = carry
        value, gradient = jax.value_and_grad(objective)(z)
        ascent, state = optimizer.update(gradient, state, z)
        trials = z[None] - lengths[:, None] * ascent[None]
        values = jax.vmap(objective)(trials)
        is_better = jnp.min(values) < value
        return count + 1, select(is_better, trials[jnp.argmin(values)], z), state, is_better

    first = loops.varying_with((jnp.int32(0), start, optimizer.init(start), should_run), should_run)
    z: Array = loops.while_loop(lambda carry: carry[3] & (carry[0] < STEPS_PER_ROUND), step, first, 32)[1]
    return z


def _hessian(energy: Energy, x: Array) -> Array:
    """By autodiff; or without forward mode, by differences of the gradient over 1/30 of a deviation."""
    if not is_reverse_only(energy, x):
        return jnp.asarray(jax.hessian(energy)(x))

    def differences(steps: Array, _: None) -> tuple[Array, Array]:
        points = x[None] + jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
        ahead, behind = jnp.split(jax.vmap(jax.grad(energy))(points), 2)
        rows = (ahead - behind) / jnp.diagonal(jnp.subtract(*jnp.split(points, 2)))[:, None]
        better = jnp.clip(jax.lax.rsqrt(abs(jnp.diagonal(rows))) / 30, 16 * rounding(x), 100 * steps)
        return jax.lax.stop_gradient(jnp.where(better > 0, better, steps / 100)), (rows + rows.T) / 2

    return jnp.asarray(loops.scan(differences, (1 + abs(jax.lax.stop_gradient(x))) / 1000, length=3)[1][-1])


def _inverse_factor(hessian: Array) -> Array:
    """The lower triangular L with L L^T = H^-1, from the Cholesky factor of H with its axes reversed."""
    upper = jnp.flip(jnp.linalg.cholesky(jnp.flip(hessian)))
    return solve_triangular(upper.T, jnp.eye(len(hessian), dtype=hessian.dtype), lower=True)


def _length(vector: Array) -> Array:
    unit = nonzero(jnp.max(jnp.abs(vector)))
    return unit * jnp.sqrt(jnp.sum(jnp.square(vector / unit)))
