"""A tempered kernel made of a user's kernels, and the choice between it and the default."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import check_callable
from jmc.core.trees import PyTree, ravel
from jmc.distributions.adapter import DistributionLike
from jmc.extend import Info, Kernel, State
from jmc.mcmc.interop import as_kernel
from jmc.mcmc.leapfrog import Tuning
from jmc.tempering.moves import WHOLE, Mover, Settings
from jmc.tempering.path import Particle, Path
from jmc.tempering.tempered_hmc import tempered_hmc

# So many steps make a turn of a kernel whose step is one evaluation, or one for each block.
CHEAP_STEPS = 8

KernelFn = Callable[[Callable[[PyTree], Array]], Any]


class Given(NamedTuple):
    """The tempered kernel for a user's `kernel_fn`, and how many of its steps make a turn."""

    kernel: Kernel
    turn_steps: int


def tempered_kernel(
    kernel_fn: KernelFn | None, loglikelihood_fn: Callable[[PyTree], Any], prior: DistributionLike
) -> Given | None:
    """Make a user's function of functions into functions of arrays, for which a program can be kept."""
    if kernel_fn is None:
        return None
    check_callable("kernel_fn", kernel_fn, "logdensity_fn")
    path = Path.of(loglikelihood_fn, prior)
    coldest = kernel_fn(path.logdensity)
    if not (hasattr(coldest, "init") and hasattr(coldest, "step")):
        raise TypeError(f"kernel_fn must return a kernel, with init and step; got {type(coldest).__name__}")
    is_cheap = isinstance(coldest, Kernel) and coldest.num_evaluations is None
    return Given(_tempered(kernel_fn, path), CHEAP_STEPS if is_cheap else 1)


def mover_for(path: Path, given: Given | None) -> Mover:
    """The moves by the given kernel, or else by the default."""
    if given is not None:
        return Mover(path, *given)
    path = path.with_gradients()
    return Mover(path, tempered_hmc(path), turn_steps=1)


def _tempered(kernel_fn: KernelFn, path: Path) -> Kernel:
    """A state's cache is the state of the user's kernel, without its scale, and any count of evaluations."""

    def kernel_at(beta: Array | float) -> Kernel:
        kernel = kernel_fn(lambda position: path.logdensity(position, beta))
        return kernel if isinstance(kernel, Kernel) else as_kernel(kernel, jax.random.key(0))

    coldest = kernel_at(1.0)
    goals, count = _goals(coldest, path), coldest.num_evaluations
    untuned = getattr(jax.eval_shape(lambda: coldest.start(path.example)), "scale", None)

    def outer(inner: Any, evaluations: Any, settings: Settings) -> State:
        position = jax.tree.map(lambda x, like: x.astype(like.dtype), inner.position, path.example)
        inner = inner._replace(scale=None) if isinstance(inner, State) else inner
        return State(Particle(position), None, (inner, evaluations), settings)  # type: ignore[arg-type]

    def start(both: Any) -> State:
        particle, settings = both
        inner = kernel_at(settings.beta).start(particle.position)
        return outer(inner, None if count is None else count(inner), settings)

    def noise(key: Array, state: State, num_particles: int) -> PyTree:
        return coldest.noise(key, state.cache[0], num_particles)

    def move(noise: PyTree, state: State) -> tuple[State, Info]:
        (inner, evaluations), settings = state.cache, state.scale
        kernel = kernel_at(settings.beta)
        if isinstance(inner, State):
            inner = inner._replace(scale=_scale(kernel, kernel.start(inner.position).scale, settings))
        moved, info = kernel.move(noise, inner)
        rates = {
            name: info.acceptance_rate if name == WHOLE else info.acceptance_rate[name] for name in goals
        }
        after = outer(moved, None if count is None else evaluations + count(moved), settings)
        return after, Info(rates, jax.tree.leaves(info.is_accepted)[0], info.status)

    def rescaled(settings: Settings, metric: Any, step_sizes: dict[str, Array]) -> Settings:
        num_blocks = len(untuned) if isinstance(untuned, Mapping) else 1
        return Settings(settings.beta, metric, step_sizes, jnp.int32(num_blocks))

    return Kernel(
        start,
        noise,
        move,
        goals,
        coldest.chain_axis,
        coldest.support,
        num_evaluations=None if count is None else lambda state: state.cache[1],
        rescaled=rescaled,
    )


def _goals(kernel: Kernel, path: Path) -> dict[str, float]:
    """The acceptance rate to aim at, for each block of a sweep or for the `WHOLE` position."""
    if kernel.goal is None or kernel.rescaled is None:
        return {}
    goals = kernel.goal if isinstance(kernel.goal, Mapping) else {WHOLE: kernel.goal}
    sizes = {name: path.dimension if name == WHOLE else ravel(path.example[name])[0].size for name in goals}
    return {name: goal(sizes[name]) if callable(goal) else goal for name, goal in goals.items()}


def _scale(kernel: Kernel, untuned: PyTree, settings: Settings) -> PyTree:
    """The scale of a user's kernel for which the settings stand."""
    sizes = settings.step_sizes
    if WHOLE in sizes and kernel.rescaled is not None:
        return kernel.rescaled(untuned, settings.metric, sizes[WHOLE].astype(settings.metric.dtype))
    blocks = {name: _times(untuned[name], size) for name, size in sizes.items()}
    return {**untuned, **blocks} if blocks else untuned


def _times(scale: PyTree, size: Array) -> PyTree:
    """A block's scale, for steps that are `size` times as long."""
    if not isinstance(scale, Tuning):
        return (scale * size).astype(scale.dtype)
    return scale if scale.metric is None else scale._replace(metric=_times(scale.metric, size))
