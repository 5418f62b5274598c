"""Run another library's kernel, such as BlackJAX's NUTS, as one of ours."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree
from jmc.extend.kernel import Info, Kernel

# BlackJAX's states whose `logdensity` is the whole target's. In others it may be the likelihood alone.
WHOLE_TARGET_STATES = (
    "BarkerState",
    "DynamicHMCState",
    "GHMCState",
    "HMCState",
    "IntegratorState",
    "MALAState",
    "RWState",
    "SliceState",
)


def holds_whole_target(state: Any) -> bool:
    """Whether a state's `logdensity` is known to be that of the law which its kernel samples.

    The manual asks that of a kernel that a user writes.
    """
    is_blackjax = type(state).__module__.partition(".")[0] == "blackjax"
    return hasattr(state, "logdensity") and (not is_blackjax or type(state).__name__ in WHOLE_TARGET_STATES)


def as_kernel(kernel: Any, init_key: Array) -> Kernel:
    """Wrap anything with `init(position, key)` and `step(key, state)`; its noise is a key for each chain."""
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        hint = "; wrap a log-density in jmc.mcmc.random_walk" if callable(kernel) else ""
        raise TypeError(f"kernel must have init and step methods; got {type(kernel).__name__}{hint}")

    def start(position: PyTree) -> Any:
        state = kernel.init(loops.varying_as(lambda x: kernel.init(x, init_key), position), init_key)
        if not hasattr(state, "position"):
            raise TypeError(f"the kernel's state must have a position; got {type(state).__name__}")
        return state

    def move(key: Array, state: Any) -> tuple[Any, Info]:
        moved, info = kernel.step(key, state)
        # Kernels that never reject outright, such as NUTS, count as accepting whenever they move.
        changes = jax.tree.map(lambda new, old: jnp.any(new != old), moved.position, state.position)
        is_accepted = getattr(info, "is_accepted", jnp.any(jnp.array(jax.tree.leaves(changes))))
        is_divergent = jnp.any(getattr(info, "is_divergent", False))
        status = jnp.asarray(info.status if isinstance(info, Info) else 0, jnp.int32)
        return moved, Info(None, jnp.all(is_accepted), union(status) | flag(is_divergent, Status.DIVERGENT))

    def keys(key: Array, state: Any, num_chains: int) -> Array:
        return jax.random.split(key, num_chains)

    # With `statistics`, even none, `sample` keeps which steps diverged.
    return Kernel(start, keys, move, chain_axis=0, statistics=lambda state: {})
