"""Gibbs sampling: update the named parts of a position in turn, each given the rest."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.backend import key_at, loops
from jmc.caching.forms import Rebuildable, builder, is_builder
from jmc.core.arguments import check_bounds, check_callable, scalar_valued
from jmc.core.positions import conform, continuous
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, any_leaf
from jmc.exact.adaptive_rejection import adaptive_rejection_sample
from jmc.extend import Info, Kernel, State
from jmc.extend.kernel import Explorer
from jmc.mcmc.random_walk import random_walk

Position: TypeAlias = dict[str, PyTree]


@dataclasses.dataclass(frozen=True, eq=False)
class Block(Rebuildable):
    """How one part of the position is updated.

    Attributes:
        kernel: `kernel(conditional_fn, position)` is a kernel for the part, given its conditional log-density
            and the whole position.
    """

    kernel: Callable[[Callable[[PyTree], Array], Position], Kernel]

    _is_traceable = False


def gibbs(logdensity_fn: Callable[[Position], Any], blocks: Mapping[str, Block]) -> Kernel:
    """A sweep that updates each entry of a dict position in turn, in the order of `blocks`.

    Args:
        logdensity_fn: The joint log-density of the whole position.
        blocks: For every entry, an `exact_block`, an `adaptive_rejection_block` or a `metropolis_block`.
            An entry may itself be a pytree, whose parts are then updated together.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.gibbs(
    ...     lambda p: -0.5 * (p["x"] ** 2 + (p["y"] - p["x"]) ** 2),
    ...     {
    ...         "x": jmc.mcmc.metropolis_block(),
    ...         "y": jmc.mcmc.exact_block(lambda key, p: p["x"] + jax.random.normal(key)),
    ...     },
    ... )
    >>> sorted(kernel.step(jax.random.key(0), kernel.init({"x": 0.0, "y": 0.0}))[0].position)
    ['x', 'y']

    Geman and Geman (1984); Gelfand and Smith (1990).
    """
    if (
        not isinstance(blocks, Mapping)
        or not blocks
        or not all(isinstance(b, Block) for b in blocks.values())
    ):
        raise TypeError(
            "blocks must be a dict from names to exact_block(...), adaptive_rejection_block(...) or "
            "metropolis_block(...)"
        )
    return _sweep(logdensity_fn, dict(blocks))


@builder
def _sweep(logdensity_fn: Callable[[Position], Any], blocks: dict[str, Block]) -> Kernel:
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)

    def part(name: str, position: Position) -> Kernel:
        return blocks[name].kernel(lambda value: logdensity({**position, name: value}), position)

    def start(position: Position) -> State:
        if not isinstance(position, Mapping) or position.keys() != blocks.keys():
            given = sorted(position) if isinstance(position, Mapping) else type(position).__name__
            raise ValueError(
                f"the position must be a dict with the keys of blocks, {sorted(blocks)}; got {given}"
            )
        position, scales, caches = dict(position), {}, {}
        for name in blocks:
            position[name], height, cache, scales[name] = part(name, dict(position)).start(position[name])
            caches[name] = height, cache
        # A part's cache goes stale when another part moves, so only whether it was finite is kept.
        is_stuck = any_leaf(lambda leaf: ~jnp.isfinite(leaf), caches)
        return State(position, jnp.where(is_stuck, jnp.nan, logdensity(position)), scale=scales)

    def draw_noise(key: Array, state: State, num_chains: int) -> dict[str, PyTree]:
        return {
            name: part(name, state.position).noise(
                block_key, State(state.position[name], state.logdensity), num_chains
            )
            for name, block_key in zip(blocks, jax.random.split(key, len(blocks)), strict=True)
        }

    def explore(noise: dict[str, PyTree], state: State) -> tuple[State, tuple[Info, dict[str, Any]]]:
        position, density, infos, paths = state.position, state.logdensity, {}, {}
        scales = dict(state.scale)
        for name in blocks:
            kernel = part(name, position)
            before = kernel.start(position[name])._replace(logdensity=density, scale=scales[name])
            if kernel.explorer is None:
                after, infos[name] = kernel.move(noise[name], before)
            else:
                after, (infos[name], paths[name]) = kernel.explorer.move(noise[name], before)
            position, density = {**position, name: after.position}, after.logdensity
            scales[name] = scales[name] if after.scale is None else after.scale
        info = Info(
            {name: info.acceptance_rate for name, info in infos.items()},
            {name: info.is_accepted for name, info in infos.items()},
            functools.reduce(operator.or_, (info.status for info in infos.values())),
        )
        return State(position, density, scale=scales), (info, paths)

    def move(noise: dict[str, PyTree], state: State) -> tuple[State, Info]:
        after, (info, _) = explore(noise, state)
        return after, info

    parts = {name: part(name, {}) for name in blocks}
    heaters = {name: kernel.heated for name, kernel in parts.items() if kernel.heated}

    def heated(noise: dict[str, PyTree], temperature: Array) -> dict[str, PyTree]:
        return noise | {name: heater(noise[name], temperature) for name, heater in heaters.items()}

    def shuffled(key: Array, position: Position) -> Position:
        """The position with each array shuffled along its first axis, which can swap a mixture's components.

        A block that can be heated is left as it is, since its moves may conserve what a shuffle would change.
        """
        leaves, structure = jax.tree.flatten({name: position[name] for name in blocks if name not in heaters})
        leaves = [jax.random.permutation(key_at(key, i), x) if x.ndim else x for i, x in enumerate(leaves)]
        return {**position, **jax.tree.unflatten(structure, leaves)}

    goals: Any = {name: kernel.goal for name, kernel in parts.items() if kernel.goal is not None}
    supports = {name: kernel.support for name, kernel in parts.items() if kernel.support is not None}
    step_sizes = {name: kernel.explorer.step_size for name, kernel in parts.items() if kernel.explorer}
    return Kernel(
        start,
        draw_noise,
        move,
        goals or None,
        support=supports or None,
        spreads_starts=all(kernel.spreads_starts for kernel in parts.values()),
        explorer=Explorer(explore, step_sizes) if step_sizes else None,
        heated=heated if heaters else None,
        shuffled=shuffled,
    )


def metropolis_block(kernel_fn: Callable[..., Kernel] = random_walk, **options: Any) -> Block:
    """Update a part by one step of `kernel_fn(conditional_logdensity_fn, **options)`.

    Args:
        kernel_fn: Any of `jmc.mcmc` but `gibbs`, or your own from `jmc.extend`. One with a `goal`,
            such as `hmc`, or `random_walk` without a scale, is tuned during warm-up.
        **options: Its other arguments.
    """
    built = kernel_fn(lambda value: 0.0, **options) if callable(kernel_fn) else None
    if not isinstance(built, Kernel) or isinstance(built.goal, Mapping):
        raise TypeError(
            "kernel_fn must be a kernel of jmc.mcmc, such as random_walk, or of jmc.extend; and not gibbs"
        )
    return (_our_kernel_block if is_builder(kernel_fn) else _kernel_block)(kernel_fn, options)


def _kernel_block(kernel_fn: Callable[..., Kernel], options: dict[str, Any]) -> Block:
    return Block(lambda conditional_fn, position: kernel_fn(conditional_fn, **options))


_our_kernel_block = builder(_kernel_block)


@builder
def exact_block(draw_fn: Callable[[Array, Position], PyTree]) -> Block:
    """Update a part by a draw from its full conditional distribution.

    Args:
        draw_fn: `draw_fn(key, position)` is the part's new value, given the whole position.
    """
    check_callable("draw_fn", draw_fn, "key, position")

    def kernel(conditional_fn: Callable[[PyTree], Array], position: Position) -> Kernel:
        def prepare(value: PyTree) -> PyTree:
            drawn = jax.eval_shape(lambda: draw_fn(jax.random.key(0), position))
            return conform("draw_fn", drawn, value)

        return _drawing(conditional_fn, prepare, lambda key, value: (draw_fn(key, position), jnp.int32(0)))

    return Block(kernel)


@builder
def adaptive_rejection_block(low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> Block:
    """Update a part by adaptive rejection sampling, one coordinate after another.

    The part is one array, and the log-density must be concave in each of its coordinates.

    Args:
        low: The lower end of each coordinate's support.
        high: The upper end.

    Gilks and Wild (1992), "Adaptive rejection sampling for Gibbs sampling".
    """
    check_bounds(low, high)

    def kernel(conditional_fn: Callable[[PyTree], Array], position: Position) -> Kernel:
        def draw(key: Array, value: Array) -> tuple[Array, Array]:
            lows, highs = (jnp.broadcast_to(jnp.asarray(end), value.shape).ravel() for end in (low, high))

            def update(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                def with_coordinate(x: Array) -> Array:
                    is_due = (jnp.arange(value.size) == index).reshape(value.shape)
                    return jnp.where(is_due, x.astype(value.dtype), carry[0])

                draws = adaptive_rejection_sample(
                    key_at(key, index),
                    lambda x: conditional_fn(with_coordinate(x)),
                    num_samples=1,
                    low=lows[index] if jnp.ndim(low) else low,
                    high=highs[index] if jnp.ndim(high) else high,
                )
                return with_coordinate(draws.samples[0]), carry[1] | draws.status

            return loops.fori_loop(0, value.size, update, (value, jnp.int32(0)))

        def prepare(value: PyTree) -> PyTree:
            if not jax.tree_util.all_leaves([value]):
                raise TypeError(f"an adaptive_rejection_block updates one array; got {type(value).__name__}")
            return continuous(
                value, "adaptive_rejection_block", "exact_block or metropolis_block(metropolis)"
            )

        return _drawing(conditional_fn, prepare, draw)

    return Block(kernel)


def _drawing(
    conditional_fn: Callable[[PyTree], Array],
    prepare: Callable[[PyTree], PyTree],
    draw: Callable[[Array, PyTree], tuple[PyTree, Array]],
) -> Kernel:
    """The kernel that always moves to `draw(key, value)`, which also gives a status."""

    def start(value: PyTree) -> State:
        value = prepare(value)
        return State(value, conditional_fn(value))

    def move(key: Array, state: State) -> tuple[State, Info]:
        value, status = draw(key, state.position)
        density = conditional_fn(value)
        status |= flag(~is_fatal(status) & ~jnp.isfinite(density), Status.NOT_FINITE)
        return State(value, density), Info(jnp.ones_like(density), jnp.array(True), status)

    return Kernel(start, lambda key, state, num_chains: jax.random.split(key, num_chains), move)
