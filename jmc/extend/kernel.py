"""What a kernel is: noise that does not depend on the state, and a deterministic move."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jmc.caching.forms import Rebuildable
from jmc.core.arguments import check_key
from jmc.core.positions import as_position
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, ravel, select
from jmc.distributions import noise
from jmc.supports.transform import Transform

Goal: TypeAlias = float | Callable[[int], float]


class State(NamedTuple):
    """What a chain carries from step to step.

    Attributes:
        position: Where it is.
        logdensity: The target's log-density there.
        cache: What else the kernel knows of the position, such as the gradient.
        scale: The proposal's spread, which warm-up may tune: a number, a vector over the flattened position,
            or a matrix L for steps with covariance L L^T. In a Gibbs sweep, a dict of these by block.
    """

    position: PyTree
    logdensity: Array
    cache: PyTree = None
    scale: PyTree = None


class Info(NamedTuple):
    """What a step reports.

    Attributes:
        acceptance_rate: The probability of accepting the proposal; in a Gibbs sweep, a dict of them by block.
        is_accepted: Whether it was accepted; in a Gibbs sweep, a dict likewise.
        status: The `Status` flags that the step set.
    """

    acceptance_rate: PyTree
    is_accepted: PyTree
    status: Array

    def flagged(self, status: Array) -> "Info":
        """The same with further flags."""
        return self._replace(status=self.status | status)


class Explorer(NamedTuple):
    """What the warm-up of a Gibbs sweep needs of a Hamiltonian kernel. A sweep's own has dicts by block.

    Attributes:
        move: The kernel's `move`, which gives a pair in the place of its `Info`: that, and the trajectory.
        step_size: The step size, if the user has fixed it.
    """

    move: Any
    step_size: Any


def _metric_times_step_size(scale: Array, metric: Array, step_size: Array) -> Array:
    """The new scale of a kernel whose steps are `scaled(scale, z)`."""
    return step_size * metric


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Rebuildable):
    """A Markov kernel, with `init` and `step` as in BlackJAX.

    It is made of noise that does not depend on the state, which `sample` draws for many chains and steps at
    once, and a deterministic move.

    Attributes:
        start: `start(position)` is the `State` there.
        noise: `noise(key, state, n)` is the noise of one step of n chains, with the chain axis last. It may
            read shapes and types from `state.position`, which is one chain's, but no values.
        move: `move(noise, state)` gives one chain's next `State` and an `Info`, from its own noise.
        goal: If warm-up is to tune `state.scale`, the acceptance rate to aim at: a number, or a function of
            the dimension. In a Gibbs sweep, a dict of these by block.
        chain_axis: Where many chains' states have their chain axis inside the loop: -1 vectorises across
            chains, and 0 within each.
        support: The `support=` with which one of jmc's kernels was built.
        warm_up: For jmc's gradient kernels, what tunes them in place of the warm-up by acceptance rates.
        statistics: `statistics(state)` is a dict of numbers to keep with each draw. Given one, `sample` also
            keeps which steps diverged, and it judges how well an "energy" has mixed.
        num_evaluations: For a kernel whose step takes several evaluations of the density,
            `num_evaluations(state)` is how many all steps since `start` have taken.
        rescaled: `rescaled(scale, metric, step_size)` is the `scale` for a target that x = metric y whitens,
            by which `smc` tunes a kernel with a `goal`. None if the scale has no such parts.
        spreads_starts: Whether `sample` may move chains that share a start apart, to anywhere in the support.
        log_estimate: For a kernel whose density is only estimated, `log_estimate(key, position)` is the log
            of a new estimate. `sample` then measures its noise, and lets a chain that continues keep its
            estimate.
        explorer: For a tuned `hmc`, and a sweep with such blocks, what lets the sweep's warm-up tune them.
        reaches_everywhere: Whether it may propose any position of floats in the support, so that `sample` may
            look anywhere for a missed mode; or a function of a position that says so. `spreads_starts`
            implies it.
        proposal_flags: For an independence sampler, `proposal_flags(key, n)` is the flags that its proposal
            earns as that of importance sampling with n draws.
        heated: For a kernel whose moves are the user's, `heated(noise, temperature)` is the noise with which
            `move` targets the density to the power 1 / temperature. `sample` then anneals scouts, to look for
            a missed mode.
        shuffled: For a Gibbs sweep, `shuffled(key, position)` is a start for such a scout.
    """

    start: Callable[[PyTree], State]
    noise: Callable[[Array, State, int], PyTree]
    move: Callable[[PyTree, State], tuple[State, Info]]
    goal: Goal | Mapping[str, Goal] | None = None
    chain_axis: int = -1
    support: PyTree = None
    warm_up: Any = None
    statistics: Callable[[State], dict[str, Array]] | None = None
    num_evaluations: Callable[[State], Array] | None = None
    rescaled: Callable[[PyTree, Array, Any], PyTree] | None = _metric_times_step_size
    spreads_starts: bool = False
    log_estimate: Callable[[Array, PyTree], Array] | None = None
    explorer: Explorer | None = None
    reaches_everywhere: bool | Callable[[PyTree], bool] = False
    proposal_flags: Callable[[Array, int], Array] | None = None
    heated: Callable[[PyTree, Array], PyTree] | None = None
    shuffled: Callable[[Array, PyTree], PyTree] | None = None

    def init(self, position: PyTree, key: Array | None = None) -> State:
        """The state at `position`. No kernel of jmc needs the key."""
        self._check_start(position)
        return self.start(position)

    def _check_start(self, position: PyTree) -> None:
        """Raise if a concrete position, or any of a batch of them, is outside the `support`."""
        if self.support is not None:
            position = as_position(position)
            Transform.of(self.support, position).check(position)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """Advance one chain by one step."""
        return self.move(jax.tree.map(lambda leaf: leaf[..., 0], self.noise(check_key(key), state, 1)), state)


def accept(state: State, proposal: State, log_ratio: Array, threshold: Array) -> tuple[State, Info]:
    """The Metropolis-Hastings rule: go to `proposal` with probability min(1, exp(log_ratio)).

    A proposal whose density is NaN or +inf is rejected and flagged. The state keeps its scale.

    Args:
        state: Where the chain is.
        proposal: Where it may go.
        log_ratio: The rise in log-density, plus the Hastings correction.
        threshold: A standard exponential draw, which is -log of the usual uniform one; times the
            temperature, if there is one.
    """
    is_possible = jnp.isfinite(proposal.logdensity)
    is_accepted = is_possible & (log_ratio >= -threshold)  # NaN compares false, so it is rejected
    # Outside the support the correction may well be NaN. Inside, it is as much a fault as a NaN density.
    is_nan = jnp.isnan(proposal.logdensity) | (is_possible & jnp.isnan(log_ratio))
    status = flag(is_nan, Status.NAN_DENSITY) | flag(proposal.logdensity == jnp.inf, Status.NOT_FINITE)
    probability = jnp.where(is_possible & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    position, logdensity, cache = select(is_accepted, proposal[:3], state[:3])
    return State(position, logdensity, cache, state.scale), Info(probability, is_accepted, status)


def thresholds(words: Array) -> Array:
    """Thresholds for `accept`, from random words."""
    return -jnp.log(noise.uniform_from(words))


def heated_threshold(noise: tuple[PyTree, Array], temperature: Array) -> tuple[PyTree, Array]:
    """A kernel's `heated`, if its noise is a pair: the proposal's own, and the threshold for `accept`."""
    own, threshold = noise
    return own, threshold * temperature.astype(threshold.dtype)


def key_noise(key: Array, state: State, num_chains: int) -> tuple[Array, Array]:
    """A kernel's `noise`: a key and a threshold, for a proposal that draws for itself."""
    draw_key, threshold_key = jax.random.split(key)
    return jax.random.split(draw_key, num_chains), noise.exponential(threshold_key, (num_chains,))


def normal_noise(key: Array, state: State, num_chains: int) -> tuple[Array, Array]:
    """A kernel's `noise`: a standard normal for each coordinate of the position, and a threshold."""
    vector, _ = ravel(state.position)
    words = noise.rows(key, vector.size + 1, num_chains, vector.dtype)
    return noise.normal_from(words[:-1]), thresholds(words[-1])
