"""Status flags: what went wrong in a run, and what to do about it."""

import enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


class Status(enum.IntFlag):
    """The bits of a result's `status`, which is 0 when all is well.

    >>> import jmc
    >>> jmc.Status(48)
    <Status.HEAVY_TAILS|LOW_ESS: 48>
    """

    # Stored results hold these values: add new bits at the end, and never renumber.
    OK = 0
    INVALID_PARAMETER = 1 << 0
    NOT_FINITE = 1 << 1
    ZERO_WEIGHTS = 1 << 2
    NO_VARIATION = 1 << 3
    HEAVY_TAILS = 1 << 4
    LOW_ESS = 1 << 5
    BUDGET_EXHAUSTED = 1 << 6
    BOUND_VIOLATED = 1 << 7
    SQUEEZE_VIOLATED = 1 << 8
    NOT_LOG_CONCAVE = 1 << 9
    INVALID_START = 1 << 10
    NAN_DENSITY = 1 << 11
    NOT_MIXED = 1 << 12
    NOT_CONVERGED = 1 << 13
    NOT_A_PEAK = 1 << 14
    INACCURATE = 1 << 15
    DIVERGENT = 1 << 16
    TOO_NOISY = 1 << 17
    MISSED_MODE = 1 << 18
    STUCK = 1 << 19


# Under these a value cannot be trusted at all. Under the others it is doubtful, and is kept.
FATAL = (
    Status.INVALID_PARAMETER | Status.NOT_FINITE | Status.ZERO_WEIGHTS | Status.INVALID_START
    | Status.BOUND_VIOLATED | Status.SQUEEZE_VIOLATED | Status.NOT_LOG_CONCAVE | Status.NOT_A_PEAK
)  # fmt: skip

_NAN_GRADIENT = (
    "A finite value has a NaN gradient if the unused branch of a jnp.where is NaN or infinite. Guard that "
    "branch's argument too, as in where(x > 0, sqrt(where(x > 0, x, 1)), 0)."
)

# The cause of each flag, and its remedy.
MESSAGES: dict[Status, tuple[str, str]] = {
    Status.INVALID_PARAMETER: (
        "A traced argument is outside its range, such as a negative scale or low >= high.",
        "Call once outside jit and vmap with that run's values: the error then names the argument.",
    ),
    Status.NOT_FINITE: (
        "A draw, a weight or a function value is NaN or infinite.",
        "Check the distribution's parameters, and the function for overflow and for its domain.",
    ),
    Status.ZERO_WEIGHTS: (
        "The target's density is zero at every draw.",
        "Use a proposal that covers the target's support.",
    ),
    Status.NO_VARIATION: (
        "Every draw gave the same value, so the error is unknown.",
        "For a rare event, draw more or use a proposal that reaches it. For a constant, ignore this.",
    ),
    Status.HEAVY_TAILS: (
        "The terms of the estimate look too heavy-tailed for its standard error to hold.",
        "Use a proposal with heavier tails, such as a Student t or a defensive mixture. With chains, draw "
        "more, and check that the mean exists.",
    ),
    Status.LOW_ESS: (
        "Too few draws carry the estimate for its standard error to hold.",
        "Draw more, or move the proposal closer to the target.",
    ),
    Status.BUDGET_EXHAUSTED: (
        "The budget ran out before the request was met.",
        "Raise the budget, or use a proposal that is closer to the target.",
    ),
    Status.BOUND_VIOLATED: (
        "The target rises above the envelope, so the draws would be biased.",
        "Raise log_bound, or use a proposal whose tails are at least as heavy as the target's.",
    ),
    Status.SQUEEZE_VIOLATED: (
        "The squeeze rises above the target, so the draws would be biased.",
        "Lower log_squeeze_fn, or leave it out.",
    ),
    Status.NOT_LOG_CONCAVE: (
        "The target is not log-concave.",
        "Use distributions.from_logdensity or rejection_sample. If it is so in theory, enable float64.",
    ),
    Status.INVALID_START: (
        "At the starting point the density is zero, or the function or its gradient is not finite.",
        f"Start inside the support. {_NAN_GRADIENT}",
    ),
    Status.NAN_DENSITY: (
        "The log-density or energy, or its gradient, was NaN at some proposals, which were rejected.",
        f"Return -inf (+inf for an energy) outside the support, and check for overflow. {_NAN_GRADIENT}",
    ),
    Status.NOT_MIXED: (
        "The chains disagree with one another or have not settled.",
        "Run a longer warm-up and more steps, or reparameterise. Look for separate modes.",
    ),
    Status.NOT_CONVERGED: (
        "The search did not settle.",
        "Take more steps or start closer. Check that a solution exists, and for a root the function's sign.",
    ),
    Status.NOT_A_PEAK: (
        "The search ended at a saddle or on a flat direction.",
        "Start elsewhere, or add a prior that identifies every parameter.",
    ),
    Status.INACCURATE: (
        "Rounding, or a numerical approximation, has cost too much accuracy.",
        "Enable float64, or change variables: take out a large offset, or near a bound use a logarithm.",
    ),
    Status.DIVERGENT: (
        "A Hamiltonian kernel reported divergent transitions, so it may miss part of the target.",
        "Take smaller steps, or reparameterise.",
    ),
    Status.TOO_NOISY: (
        "The estimates of the density are so noisy that the chains stick.",
        "Use about as many times more particles as the chains' noise_variance says.",
    ),
    Status.MISSED_MODE: (
        "The density has another mode, or the far arm of a bent ridge, whose mass the result leaves out.",
        "Use smc or parallel_tempering. If the modes mirror each other, as a mixture's labels do, keep one "
        "by a constraint such as supports.ordered.",
    ),
    Status.STUCK: (
        "The moves nearly stop where the density is highest and still rising, as in the neck of a funnel or "
        "beside a pole, so the draws may miss much of the mass there.",
        "In a hierarchy, sample z in x = mean + scale z. Put a pole at a bound of the support or the prior. "
        "If the density has only a sharp peak, chains need more draws.",
    ),
}


class SamplingError(RuntimeError):
    """Raised by `check`. Its `status` attribute holds every flag that any run set."""

    def __init__(self, message: str, status: Status = Status.OK) -> None:
        super().__init__(message)
        self.status = status


def flag(condition: ArrayLike, bit: Status) -> Array:
    """`bit` where `condition` holds and 0 elsewhere, as int32. Combine flags with `|`."""
    return jnp.where(condition, jnp.int32(int(bit)), jnp.int32(0))


def is_fatal(status: ArrayLike) -> Array:
    """Whether these flags leave a value that cannot be trusted at all."""
    return jnp.asarray(status) & int(FATAL) != 0


def union(status: Array, axis: int | None = None) -> Array:
    """Every flag that is set anywhere in an array of statuses, or along one axis of it."""
    if axis is None:
        return jnp.bitwise_or.reduce(jnp.ravel(status))
    # That axis may be shared among devices, which can take a maximum between them but cannot combine bits.
    bits = np.array(list(MESSAGES), np.int32).reshape(-1, *[1] * status.ndim)
    return jnp.sum(jnp.max(status[None] & bits, axis=axis % status.ndim + 1), axis=0, dtype=jnp.int32)


def explain(status: ArrayLike, result: Any = None) -> list[str]:
    """One line for each flag that is set: its name, how many runs set it, its cause and its remedy.

    The `result` that holds the status may know these better, in its `_messages`.
    """
    codes = np.asarray(status)
    lines = []
    for bit, (cause, remedy) in (MESSAGES | getattr(result, "_messages", {})).items():
        if count := np.count_nonzero(codes & int(bit)):
            runs = f" in {count} of {codes.size} runs" if codes.ndim else ""
            lines.append(f"{bit.name}{runs}: {cause} {remedy}")
    return lines


def check(result: T) -> T:
    """Return `result` if no run set a flag, and raise `SamplingError` otherwise.

    Args:
        result: Anything with a `status`, or a pytree of such results. Call this outside `jit` and `vmap`.

    >>> import jax.numpy as jnp, jmc
    >>> jmc.check(jmc.Estimate(0.0, 0.0, 100, 100.0, status=jnp.array([0, 8, 8])))
    Traceback (most recent call last):
    jmc.core.status.SamplingError: 2 of 3 runs failed. NO_VARIATION in 2 of 3 runs: Every draw gave ...
    """

    def has_status(node: Any) -> bool:
        return hasattr(node, "status")

    results = list(filter(has_status, jax.tree.leaves(result, is_leaf=has_status)))
    if not results:
        raise TypeError(f"result must be a jmc result, which has a status; got {type(result).__name__}")
    for each in results:
        if isinstance(each.status, jax.core.Tracer):
            raise TypeError(
                "jmc.check cannot read a traced status; return the result from jit, then check it"
            )
        codes = np.asarray(each.status)
        if codes.any():
            head = f"{np.count_nonzero(codes)} of {codes.size} runs" if codes.ndim else "The run"
            flags = Status(int(np.bitwise_or.reduce(codes, axis=None)))
            raise SamplingError("\n".join([f"{head} failed.", *explain(codes, each)]), flags)
    return result
