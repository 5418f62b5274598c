"""Weighted draws from a proposal, with derivatives that draws of zero weight cannot spoil."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.closure import differentiable_inputs
from jmc.autodiff.log_density import Heights, differentiable_heights
from jmc.autodiff.rules import detached, may_be_differentiated, no_gradient, straight_through
from jmc.backend import avoid_small_matmul_bug, last_where, loops, vmap_in_batches
from jmc.core.trees import PyTree, select
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.streaming.means import as_table
from jmc.streaming.quantization import quantization_bias


def fixed_draws(key: Array, proposal: DistributionLike, size: int) -> tuple[PyTree, Array]:
    """Draws x from the proposal q, and log q(x).

    What is estimated does not depend on q, so both are held fixed under differentiation.
    """
    draws = detached(lambda: adapter.draw(proposal, key, (size,)))[0]
    return draws, stop_gradient(jax.vmap(lambda x: adapter.log_density(proposal, x))(draws))


def propose(
    key: Array, logdensity_fn: Callable[[PyTree], Array], proposal: DistributionLike, size: int
) -> tuple[PyTree, Array]:
    """Such draws, and their log-weights log p(x) - log q(x)."""
    draws, log_proposal = fixed_draws(key, proposal, size)
    return draws, log_densities(logdensity_fn, draws) - log_proposal


def log_densities(
    logdensity_fn: Callable[[PyTree], Array], draws: PyTree, counts: Array | bool = True
) -> Array:
    """The log-density of each draw that counts and -inf for the rest. At -inf its derivative is 0.

    Elsewhere it is that of plain autodiff, so the caller must see to whatever moves a jump.
    """
    values = jnp.where(counts, stop_gradient(vmap_in_batches(logdensity_fn)(draws)), -jnp.inf)
    if not may_be_differentiated():
        return values
    return straight_through(values, _differentiable(logdensity_fn, draws, values > -jnp.inf)[0])


def kept_log_densities(
    name: str,
    logdensity_fn: Callable[[PyTree], Array],
    draws: PyTree,
    log_weights: Array,
    counts: Array | bool = True,
) -> Heights:
    """`log_densities` for a sample that is kept, whose `log_weights` they will be added to."""
    values = jnp.where(counts, stop_gradient(vmap_in_batches(logdensity_fn)(draws)), -jnp.inf)
    if not may_be_differentiated():
        return Heights(values, jnp.zeros(()))
    is_inside = values > -jnp.inf

    def evaluate(fn: Callable[[PyTree], Array]) -> Array:
        return _differentiable(fn, draws, is_inside)[0]

    heights = differentiable_heights(
        name,
        logdensity_fn,
        with_stand_ins(draws, is_inside),
        evaluate=evaluate,
        log_ratios=log_weights + values,
    )
    return heights._replace(values=straight_through(values, heights.values))


def values_on_support(fn: Callable[[PyTree], PyTree], draws: PyTree, log_weights: Array) -> Array:
    """`fn` at each draw, as a table; 0 where the weight is zero, whatever `fn` gives there."""
    counts = log_weights > -jnp.inf
    values = jnp.where(
        counts[None], stop_gradient(as_table(vmap_in_batches(avoid_small_matmul_bug(fn))(draws))), 0.0
    )
    return straight_through(values, _differentiable(fn, draws, counts)) if may_be_differentiated() else values


def with_stand_ins(draws: PyTree, counts: Array) -> PyTree:
    """The draws, with one that counts in the place of each that does not."""
    return jax.vmap(select, (0, 0, None))(counts, draws, _one(draws, counts))


def weighted_bias(
    fn: Callable[[PyTree], PyTree], draws: PyTree, values: Array, log_weights: Array, self_normalize: bool
) -> Array:
    """The `quantization_bias` of an importance estimate."""
    weights = len(log_weights) * jax.nn.softmax(log_weights) if self_normalize else jnp.exp(log_weights)
    return quantization_bias(fn, draws, values, weights)


def _one(draws: PyTree, counts: Array) -> PyTree:
    """A draw that counts, if there is any."""
    index = last_where(counts)
    return stop_gradient(jax.tree.map(lambda leaf: leaf[index], draws))


def _differentiable(fn: Callable[[PyTree], PyTree], draws: PyTree, counts: Array) -> Array:
    """`fn` at the draws that count and 0 elsewhere, with no NaN from the others in its derivatives.

    Masking the output is not enough, as reverse mode multiplies the mask's zero by that NaN. So a draw that
    counts stands in for the others, and if there is none the parameters are masked too.
    """
    stand_in = _one(draws, counts)

    def table(fn: Callable[[PyTree], PyTree]) -> Array:
        values = vmap_in_batches(lambda x, is_kept: fn(select(is_kept, x, stand_in)))(draws, counts)
        return jnp.where(counts[None], as_table(values), 0.0)

    if loops.tracks_variation():  # masking would change the parameters' types
        computed = functools.partial(table, avoid_small_matmul_bug(fn))
        return loops.cond(jnp.any(counts), computed, lambda: jnp.zeros_like(jax.eval_shape(computed)))
    converted, parameters = differentiable_inputs(avoid_small_matmul_bug(fn), stand_in)
    parameters = select(jnp.any(counts), parameters, stop_gradient(parameters))
    return table(lambda x: converted(parameters, x))


def refuse_moving_support(value: PyTree, proposal: DistributionLike) -> PyTree:
    """Return `value`, but raise if a derivative would have to move the edge of the proposal's support."""
    return no_gradient(
        value,
        adapter.edges(proposal),
        "a bound of the proposal's support is being differentiated, but importance sampling holds the "
        "proposal fixed. If the proposal covers the target wherever the bound lies, apply "
        "jax.lax.stop_gradient to the bound; if not, use jmc.expectation with the weight in the integrand",
    )
