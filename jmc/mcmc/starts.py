"""Read what a user gives as the start: one position, one for each chain, or the state of an earlier run."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import vmap_in_batches
from jmc.core.callers import users_line
from jmc.core.known import surely
from jmc.core.trees import PyTree, first_of, have_one_structure, select
from jmc.extend.kernel import Kernel, State
from jmc.mcmc import spreading
from jmc.mcmc.low_rank import LowRank

DEFAULT_CHAINS = 4


def scout_at(kernel: Kernel, position: PyTree, home: State) -> State:
    """A scout's first state, with the tuning of `home`. A scout stays home if `position` is not valid."""
    state = kernel.start(position)._replace(scale=home.scale)
    scout: State = select(is_valid(state), state, home)
    return scout


def is_state(start: Any) -> bool:
    """Whether `start` is a kernel's state, ours or BlackJAX's, and not a position."""
    return hasattr(start, "position") and hasattr(start, "logdensity")


def resume(kernel: Kernel, states: Any, num_chains: int) -> Any:
    """The states from which to continue. Ours are evaluated afresh, in case the target has changed."""
    shape = jnp.shape(states.logdensity)
    if len(shape) != 1:
        raise ValueError(
            f"a state to continue from must have one chain axis, as Chains.state has; got {shape}"
        )
    if num_chains not in (shape[0], DEFAULT_CHAINS):
        raise ValueError(f"num_chains is {num_chains}, but the state holds {shape[0]} chains")
    fresh = vmap_in_batches(kernel.start)(states.position)
    if type(fresh) is not type(states):
        return fresh
    if not isinstance(states, State):
        return states._replace(**{name: getattr(fresh, name) for name in _EVALUATED if hasattr(fresh, name)})
    if kernel.log_estimate is not None and have_one_structure(fresh.cache, states.cache):
        fresh = states._replace(scale=fresh.scale)  # a new estimate would change the chain's law
    if kernel.goal is None or not have_one_structure(_without_stretches(states.scale), fresh.scale):
        return fresh
    if not isinstance(kernel.goal, Mapping):
        return fresh._replace(scale=states.scale)
    return fresh._replace(scale={**fresh.scale, **{name: states.scale[name] for name in kernel.goal}})


_EVALUATED = ("logdensity", "logdensity_grad")


def _without_stretches(scale: PyTree) -> PyTree:
    """A scale without the low-rank parts of its metrics, which only warm-up adds."""
    return jax.tree.map(
        lambda x: None if isinstance(x, LowRank) else x, scale, is_leaf=lambda x: isinstance(x, LowRank)
    )


def begin(
    key: Array, kernel: Kernel, position: PyTree, num_chains: int, per_chain: bool | None, num_warmup: int
) -> Any:
    """Every chain's first state, with the chain axis first."""
    kernel._check_start(position)
    shapes = [leaf.shape for leaf in jax.tree.leaves(position)]
    has_chain_axis = all(shape[:1] == (num_chains,) for shape in shapes)
    if per_chain and not has_chain_axis:
        raise ValueError(
            f"with per_chain=True every array of initial_position needs a first axis of "
            f"num_chains={num_chains}; got shapes {shapes}"
        )
    if per_chain is None and has_chain_axis and _accepts(jax.vmap(kernel.start), position):
        per_chain = not _accepts(kernel.start, position)
        if not per_chain and num_chains > 1 and any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                f"initial_position, of shapes {shapes}, could be one start or one for each of the "
                f"{num_chains} chains; pass per_chain=True or per_chain=False"
            )
        is_vector = all(len(shape) == 1 for shape in shapes)
        if per_chain and is_vector and not any(surely(_varies, leaf) for leaf in jax.tree.leaves(position)):
            warnings.warn(_SCALAR_CHAINS.format(num_chains), stacklevel=users_line()[2])
    if per_chain:
        return vmap_in_batches(kernel.start)(position)
    if not (kernel.spreads_starts and num_chains > 1 and num_warmup >= spreading.MIN_WARMUP):
        return jax.vmap(lambda: kernel.start(position), axis_size=num_chains)()
    states = vmap_in_batches(kernel.start)(spreading.spread(key, kernel, position, num_chains))
    given = first_of(states)
    return jax.vmap(lambda state: select(is_valid(state) & is_valid(given), state, given))(states)


def is_valid(state: Any) -> Array:
    """Whether a chain can leave this state by the rules: all is finite, the proposal's density included."""
    parts = [state.position, getattr(state, "logdensity", 0.0), getattr(state, "cache", None)]
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(parts)]))


_SCALAR_CHAINS = (
    "logdensity_fn does not give one number for the whole initial_position, so that is taken as a start for "
    "each of {} chains. If so, pass per_chain=True; if it is one position, sum over its coordinates"
)


def _varies(starts: Any) -> Any:
    return len(starts) == 1 or (starts != starts[0]).any()


def _accepts(start: Any, position: PyTree) -> bool:
    """Whether the shapes in `position` suit the log-density."""
    try:
        jax.eval_shape(lambda: start(position))
    except (TypeError, ValueError, IndexError, AssertionError):
        return False
    return True
