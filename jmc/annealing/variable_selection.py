"""The best subset of predictors in a linear regression, by annealing."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.annealing.results import Optimum
from jmc.annealing.simulated_annealing import anneal
from jmc.backend import loops
from jmc.core.arguments import check_choice, concrete
from jmc.core.known import at_once
from jmc.core.status import Status, flag
from jmc.core.trees import matmul, replace
from jmc.execution.compilation import sampler
from jmc.moves import flip_bit
from jmc.schedules import Schedule

# More stages save arithmetic and cost compile time.
_MIN_STAGE, _MAX_STAGES = 10, 4
# One column of noise improves the score by this much once in 100,000 times.
_CLEAR_GAIN = 20.0
# A column is nearly collinear, and its score inexact, if its squared residual is below this many times the
# square that rounding alone would leave.
_COARSE = 32.0**2


@sampler
def select_variables(
    key: Array,
    X: ArrayLike,
    y: ArrayLike,
    *,
    criterion: str = "aic",
    num_steps: int | None = None,
    num_runs: int | None = None,
    temperature: Schedule | ArrayLike | None = None,
    trace_every: int | None = None,
) -> Optimum:
    """Choose the columns of `X` that best predict `y`, by annealing an information criterion.

    The regression on k columns and an intercept scores n ln(RSS / n) + c (k + 1), where c is 2 for AIC and
    ln n for BIC. A column that is constant, or a combination of other chosen ones, pays c and explains
    nothing, so the best subset never holds it. If `y` is fitted to within rounding, the result is the
    smallest subset that does so and `INACCURATE` is set, since the true score may be -inf.

    Args:
        key: A PRNG key.
        X: The n by p predictors, with n at least p + 2. NumPy arrays are reduced in float64 first.
        y: The n responses.
        criterion: "aic" or "bic".
        num_steps: Moves in each run; by default 50 p. Each costs of the order of p^3, whatever n is.
        num_runs: As in `anneal`. One run can miss the best subset: do dozens, and take `best()`.
        temperature: As in `anneal`.
        trace_every: As in `anneal`.

    Returns:
        An `Optimum` whose `position` is true at the chosen columns, and whose `energy` is their score.

    >>> import jax, jmc
    >>> X = jax.random.normal(jax.random.key(0), (200, 4))
    >>> y = X[:, 0] - X[:, 2] + jax.random.normal(jax.random.key(1), (200,))
    >>> jmc.select_variables(jax.random.key(2), X, y, criterion="bic").position
    Array([ True, False,  True, False], dtype=bool)

    References:
        Akaike (1974), A new look at the statistical model identification, IEEE Trans. Automatic Control 19.
        Schwarz (1978), Estimating the dimension of a model, Annals of Statistics 6.
    """
    check_choice("criterion", criterion, ("aic", "bic"))
    factor, log_variance = at_once(_reduce, X, y)
    n, p = np.shape(X)
    penalty = 2.0 if criterion == "aic" else math.log(n)
    # What is left of a unit column once rounding alone is left, squared.
    negligible = (128 * float(np.finfo(factor.dtype).eps)) ** 2

    def score(chosen: Array) -> Array:
        share = jnp.maximum(_unexplained(factor, chosen, negligible), negligible)
        return jnp.add(
            n * (jnp.log(share) + log_variance), penalty * (jnp.sum(chosen, dtype=factor.dtype) + 1)
        )

    found = anneal(
        key,
        score,
        flip_bit(),
        np.zeros(p, bool),
        num_steps=50 * p if num_steps is None else num_steps,
        num_runs=num_runs,
        temperature=temperature,
        trace_every=trace_every,
    )
    fit = found.energy - penalty * (jnp.sum(found.position, axis=-1) + 1)
    is_perfect = fit / n - log_variance < math.log(2 * negligible)
    is_doubtful = is_perfect | _hides_a_predictor(factor, _COARSE * negligible, n)
    return replace(found, status=found.status | flag(is_doubtful, Status.INACCURATE))


def _hides_a_predictor(factor: Array, negligible: float, n: int) -> Array:
    """Whether what is left of the columns that are nearly collinear explains y far better than noise would.

    That can be seen if the factor was found in a higher precision, as for two nearly equal timestamps.
    """
    p = len(factor) - 1
    without = _unexplained(factor, jnp.ones(p, bool), negligible)
    gain = (n - p - 1) * jnp.log(without / factor[-1, -1] ** 2)
    num_collinear = jnp.sum(jnp.diagonal(factor)[:-1] ** 2 <= negligible, dtype=factor.dtype)
    return (num_collinear > 0) & (gain > _CLEAR_GAIN + 2 * num_collinear)


def _reduce(X: Any, y: Any) -> tuple[Array, Array]:
    """The triangular factor of the centred unit columns of [X y], and the log of the variance of y."""
    if np.ndim(X) != 2 or np.shape(X)[1] < 1 or np.shape(y) != np.shape(X)[:1]:
        raise ValueError(f"X must have shape (n, p) and y shape (n,); got {np.shape(X)} and {np.shape(y)}")
    n, p = np.shape(X)
    if n < p + 2:
        raise ValueError(f"X has too few rows: {p} predictors need at least {p + 2}; got {n}")
    is_concrete = concrete(X) is not None and concrete(y) is not None
    xp: Any = np if is_concrete else jnp
    table = xp.column_stack([xp.asarray(X, float), xp.asarray(y, float)])
    if is_concrete and not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(
            f"X and y must be finite; {f'X[{row}, {column}]' if column < p else f'y[{row}]'} is not"
        )
    if is_concrete and np.ptp(table[:, -1]) == 0:
        raise ValueError("y is constant, so there is nothing to predict")

    table = table - table[:1]  # a constant column becomes exactly zero
    spans = xp.max(abs(table), axis=0, keepdims=True)
    table = table / xp.where(spans > 0, spans, 1)  # so that squares cannot overflow
    table = table - xp.mean(table, axis=0, keepdims=True)
    squares = xp.sum(table**2, axis=0, keepdims=True)
    factor = xp.linalg.qr(table / xp.sqrt(xp.where(squares > 0, squares, 1)), mode="r")
    log_variance = xp.log(squares[0, -1] / n) + 2 * xp.log(spans[0, -1])
    return jnp.asarray(factor, float), jnp.asarray(log_variance, float)


def _unexplained(factor: Array, chosen: Array, negligible: float) -> Array:
    """1 - R^2 of the last column on the chosen ones, by modified Gram-Schmidt.

    Unlike the normal equations, this does not square the condition number, which float32 could not afford.
    Column j of the factor is zero below row j, so each stage needs only one corner of it.
    """

    def project_out(columns: Array, pivot: tuple[Array, Array]) -> tuple[Array, None]:
        j, is_chosen = pivot
        column = columns[:, j]
        products = matmul(column, columns)
        is_new = is_chosen & (products[j] > negligible)
        weight = is_new / jnp.where(is_new, products[j], 1)
        return columns - jnp.outer(weight * column, products), None

    p, corner = chosen.size, factor[:0]
    width = max(_MIN_STAGE, -(-p // _MAX_STAGES))
    for first in range(0, p, width):
        end = min(first + width, p)
        corner = jnp.concatenate([corner, factor[first:end, first:]])
        corner, _ = loops.scan(project_out, corner, (jnp.arange(end - first), chosen[first:end]))
        corner = corner[:, end - first :]
    return jnp.sum(corner**2) + factor[-1, -1] ** 2
