"""Run many chains: start, warm up, and keep draws."""

import functools
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jmc import backend
from jmc.autodiff.rules import detached, no_gradient
from jmc.autodiff.thresholds import has_thresholds
from jmc.core.arguments import check_callable, check_size
from jmc.core.positions import as_position
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of, is_float, ravel, replace
from jmc.diagnostics.rounding_noise import exceed, noise_levels, tolerable_noise
from jmc.execution.compilation import sampler
from jmc.execution.driver import drive
from jmc.extend.kernel import Kernel, State
from jmc.mcmc import estimate_noise, run_checks, starts
from jmc.mcmc.assembly import Kept, chains_of, check_num_steps, differentiable
from jmc.mcmc.batch import ChainBatch, Counts, on_devices
from jmc.mcmc.chains import Chains, with_flags
from jmc.mcmc.constrained import MOVING_BOUND, circles_of
from jmc.mcmc.flattening import Flattening
from jmc.mcmc.hamiltonian_checks import with_energy_checks
from jmc.mcmc.interop import as_kernel, holds_whole_target
from jmc.mcmc.spreading import MIN_WARMUP
from jmc.mcmc.warmup import warm_up, warm_up_until_settled
from jmc.supports.transform import Transform


@sampler
def sample(
    key: Array,
    kernel: Any,
    initial_position: PyTree,
    *,
    num_samples: int,
    num_chains: int = starts.DEFAULT_CHAINS,
    num_warmup: int | Literal["auto"] = 1000,
    thin: int = 1,
    mesh: Mesh | None = None,
    per_chain: bool | None = None,
    keep: Callable[[PyTree], PyTree] | None = None,
    progress: bool = False,
) -> Chains:
    """Run Markov chains side by side.

    Args:
        key: A PRNG key.
        kernel: One of `jmc.mcmc`, or any with BlackJAX's `init` and `step`.
        initial_position: One start, around which most kernels for floats spread their chains;
            one for each chain, along a first axis; or `Chains.state`, to continue those chains with their
            tuning (pass a new key, and `num_warmup=0`).
        num_samples: How many draws to keep from each chain.
        num_chains: How many chains. A state to continue from sets this itself.
        num_warmup: How many steps to take and discard first. A kernel without a scale is tuned in them.
            "auto" goes on until the tuned chains agree, and sets `NOT_MIXED` if they never do.
        thin: How many steps to take for each draw that is kept.
        mesh: Devices to share the chains among.
        per_chain: Whether `initial_position` holds a start for each chain. By default it does if the
            log-density cannot take it whole. Where both readings fit, vectors are one start, and larger
            arrays are an error that asks for this argument.
        keep: A function of a position to store in its place, so that memory is that of what is kept.
        progress: Whether to draw a bar on standard error. This needs a host callback.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.random_walk(lambda x: -0.5 * (x - 3) ** 2)
    >>> chains = jmc.mcmc.sample(jax.random.key(0), kernel, 0.0, num_samples=2000)
    >>> chains.samples.shape, round(float(chains.expectation().value))
    ((4, 2000), 3)
    """
    num_samples, num_chains = check_size("num_samples", num_samples), check_size("num_chains", num_chains)
    is_auto = isinstance(num_warmup, str)
    if is_auto and num_warmup != "auto":
        raise ValueError(f'num_warmup must be a whole number, or "auto"; got {num_warmup!r}')
    first_step, thin = (
        0 if is_auto else check_size("num_warmup", num_warmup, minimum=0),
        check_size("thin", thin),
    )
    num_steps = check_num_steps(first_step, num_samples, thin)
    if keep is not None:
        check_callable("keep", keep)
    init_key, key = jax.random.split(key)
    ours = kernel if isinstance(kernel, Kernel) else as_kernel(kernel, init_key)
    is_fresh = not starts.is_state(initial_position)
    bar = _progress_bar(num_steps) if progress else None

    def run_share(batch: ChainBatch, states: Any) -> Chains:
        """All that one device does. Only warm-up needs anything of the others."""

        def report(carry: PyTree, t: Array) -> PyTree:
            if bar:
                jax.debug.callback(bar, t, batch.numbers[0] == 0)
            return carry

        is_invalid = ~jax.vmap(starts.is_valid)(states)
        if is_auto:
            rounds = warm_up_until_settled(batch, batch.pack(states), is_fresh)
            states, early = rounds.states, rounds.counts
        else:
            states, early = warm_up(batch, batch.pack(states), first_step, is_fresh, report)

        def draw(batch: ChainBatch, states: Any, keep: Callable[[PyTree], PyTree] | None) -> Chains:
            record = functools.partial(_record, batch, keep)
            states, counts, kept = _advance(batch, states, first_step, num_samples, thin, record, report)
            return chains_of(batch, states, kept, early, counts, num_samples * thin, is_invalid)

        flattening = Flattening.of(batch.template)
        chains = (
            draw(batch, states, keep) if flattening is None else _flat(draw, flattening, batch, states, keep)
        )
        if is_auto:
            chains = with_flags(chains, flag(~rounds.has_settled, Status.NOT_MIXED))
            chains = replace(chains, _num_warmup=jnp.full(batch.size, rounds.num_steps))
        if ours.log_estimate is not None:
            return _with_noise_check(chains, batch)
        return _with_rounding_check(
            chains, ours, batch.unpack(states).position, num_samples * batch.num_chains
        )

    def run() -> Chains:
        if is_fresh:
            position, steps_back = as_position(initial_position), MIN_WARMUP if is_auto else first_step
            states = starts.begin(init_key, ours, position, num_chains, per_chain, steps_back)
        else:
            states = starts.resume(ours, initial_position, num_chains)
        chains = on_devices(run_share, ours, key, states, mesh)
        if ours.num_evaluations is not None:
            before, after = map(jax.vmap(ours.num_evaluations), (states, chains.state))
            chains = replace(chains, num_evaluations=jnp.sum((after - before).astype(float) + 1))
        flags = run_checks.period_flag(chains, ours, thin)
        num_proposals = num_steps * len(chains.acceptance_rate)
        flags |= run_checks.proposal_flags(jax.random.fold_in(init_key, 2), ours, num_proposals)
        if is_fresh and (is_auto or first_step >= MIN_WARMUP):
            flags |= run_checks.mode_flag(jax.random.fold_in(init_key, 1), chains, ours, num_steps, keep)
        return with_energy_checks(with_flags(chains, flags), num_samples * thin)

    chains, inputs = detached(run)
    marks = jnp.resize(jax.random.key_data(key), (1, 2))
    is_smooth = keep is not None and not has_thresholds(keep, first_of(chains.state.position))
    chains = replace(chains, _jump_movers=jnp.zeros(()), _is_kept_smoothly=is_smooth, _key_marks=marks)
    may_dwell = ours.log_estimate is not None or ours.proposal_flags is not None
    chains = replace(chains, _is_kept=keep is not None, _may_dwell=may_dwell)
    if keep is None:
        circles = circles_of(ours.support, first_of(chains.state.position))
        chains = replace(chains, _circles=jax.lax.stop_gradient(circles))
    is_known = keep is None and ours.log_estimate is None and holds_whole_target(chains.state)
    chains = differentiable(chains, (lambda x: ours.start(x).logdensity) if is_known else None, inputs)
    if not inputs or ours.support is None:
        return chains
    position = first_of(chains.state.position)
    movers = Transform.of(ours.support, position).movers(position)
    return replace(chains, _logdensity=no_gradient(chains._logdensity, movers, MOVING_BOUND))


def _flat(
    draw: Callable[..., Chains],
    flattening: Flattening,
    batch: ChainBatch,
    states: State,
    keep: Callable[[PyTree], PyTree] | None,
) -> Chains:
    """`draw(batch, states, keep)`, with flat states inside its loop."""
    flat_batch = batch.of(flattening.kernel(batch.kernel), flattening.flat(batch.template))
    flat_states = batch.each(lambda state: flattening.flat(state)._replace(scale=None), states)
    flat_keep = None if keep is None else lambda x: keep(flattening.position(x))
    chains = draw(flat_batch, flat_states._replace(scale=states.scale), flat_keep)
    draws = jax.vmap(jax.vmap(flattening.position))(chains._samples) if keep is None else chains._samples
    return replace(chains, _samples=draws, state=jax.vmap(flattening.restored)(chains.state))


class _Run(NamedTuple):
    """What passes from step to step. `divergences` is each chain's count of those at its last draw."""

    states: Any
    counts: Counts
    divergences: Array | None


def _advance(
    batch: ChainBatch,
    states: Any,
    first_step: int,
    num_draws: int,
    thin: int,
    record: Callable[[_Run], tuple[_Run, PyTree]],
    report: Callable[[Any, Array], Any],
) -> tuple[Any, Counts, PyTree]:
    """Take `num_draws * thin` steps. Return the last states, the counts, and a record of each draw."""

    def step(run: _Run, noise: PyTree) -> _Run:
        states, info = batch.step(noise, run.states)
        return _Run(states, run.counts.add(info), run.divergences)

    divergences = None if batch.kernel.statistics is None else jnp.zeros(batch.size, jnp.int32)
    last, records = drive(
        step,
        _Run(states, Counts.zeros(batch.size), divergences),
        lambda t: batch.noise(first_step + t),
        num_draws * thin,
        stage_steps=thin,
        end_stage=lambda run, t: record(run),
        end_block=lambda run, t: report(run, first_step + t),
    )
    return last.states, last.counts, records


def _record(batch: ChainBatch, keep: Callable[[PyTree], PyTree] | None, run: _Run) -> tuple[_Run, Kept]:
    def of_one(state: Any) -> Kept:
        statistics = None if batch.kernel.statistics is None else batch.kernel.statistics(state)
        return Kept(state.position, _logdensity(state), statistics)

    kept: Kept = batch.each(of_one, run.states, 0)
    if keep is not None:
        kept = kept._replace(position=backend.vmap_in_batches(keep)(kept.position))
    if kept.statistics is None or run.divergences is None:
        return run, kept
    divergences = run.counts.times(Status.DIVERGENT)
    statistics = {**kept.statistics, "diverging": jnp.not_equal(divergences, run.divergences)}
    return run._replace(divergences=divergences), kept._replace(statistics=statistics)


def _logdensity(state: Any) -> Array:
    """Another library's state may not hold one."""
    return jnp.asarray(getattr(state, "logdensity", jnp.nan))


def _with_rounding_check(chains: Chains, kernel: Kernel, earlier: PyTree, num_draws: int) -> Chains:
    """The chains, flagged if rounding roughens the density between their `earlier` and last positions."""
    if not (hasattr(chains.state, "logdensity") and any(map(is_float, jax.tree.leaves(earlier)))):
        return chains
    levels = noise_levels(lambda x: kernel.start(x).logdensity, earlier, chains.state.position)
    is_rough = exceed(levels, tolerable_noise(num_draws, ravel(first_of(earlier))[0].size))
    return with_flags(chains, flag(is_rough, Status.INACCURATE))


def _with_noise_check(chains: Chains, batch: ChainBatch) -> Chains:
    """The chains, with the noise of their estimates, and flagged if it is too large."""
    variance = estimate_noise.noise_variance(batch, chains.state)
    chains = with_flags(chains, flag(variance > estimate_noise.MAX_VARIANCE, Status.TOO_NOISY))
    return replace(chains, _noise_variance=variance)


def _progress_bar(num_steps: int) -> Callable[[Any, Any], None]:
    """A function of the number of steps taken, which redraws the bar when the percentage changes."""
    shown, last = -1, 0

    def draw(step: Any, is_first_device: Any) -> None:
        nonlocal shown, last
        percent = 100 * min(int(step), num_steps) // num_steps
        if is_first_device and (percent != shown or step <= last):  # a kept program runs again
            shown, last = percent, int(step)
            bar = f"\r[{'#' * (percent * 30 // 100):<30}] {percent:3d}% of {num_steps:,} steps"
            print(bar, end="\n" if percent == 100 else "", file=sys.stderr, flush=True)

    return draw
