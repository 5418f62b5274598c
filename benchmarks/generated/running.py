"""Running a generated problem, and judging each of its cases."""

import dataclasses
import enum
import itertools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated import GENERATORS
from benchmarks.generated.problem import Case, Generator, Problem

# An unflagged result is silently wrong if it is further than this from the answer, in standard errors.
MAX_ERRORS = 5
NORMAL_95 = 1.959964
# This share of the problems is called bare, as in a notebook, and the rest under `jax.jit`.
BARE_SHARE = 0.2
# Every compiled program holds memory maps, of which a process may have only so many.
PROGRAMS_BETWEEN_CLEARING = 10

_programs_run = itertools.count(1)


class Verdict(enum.Enum):
    RIGHT = "right"
    FLAGGED = "flagged"
    REFUSED = "refused"
    WRONG = "silently wrong"
    CRASHED = "crashed"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What became of one case.

    Attributes:
        errors: How many of its own standard errors an unflagged result is from the answer.
        script: For a case that is not right, a program that repeats it.
    """

    generator: str
    program: int
    disguises: tuple[str, ...]
    verdict: Verdict
    errors: float = math.nan
    script: str = ""

    @property
    def is_unflagged(self) -> bool:
        return self.verdict in (Verdict.RIGHT, Verdict.WRONG)

    @property
    def covers(self) -> bool:
        return self.errors <= NORMAL_95


def errors_from(answer: float, resolution: float, value: float, low: float, high: float) -> float:
    """The distance to the answer in standard errors, which are read off that side of the 95% interval."""
    miss = abs(answer - value) - resolution
    stderr = (high - value if answer > value else value - low) / NORMAL_95
    if not (math.isfinite(value) and stderr >= 0):
        return math.inf
    return 0.0 if miss <= 0 else miss / stderr if stderr else math.inf


def run_program(generator: Generator, seed: int, index: int, num_cases: int | None = None) -> list[Outcome]:
    """Make one problem, compile it once, and run its cases."""
    random = generator.random(seed, index)
    problem = generator.make(random)
    is_bare = random.random() < BARE_SHARE
    # Some of `jax.random`, which other libraries call, takes only the default key.
    is_foreign = re.search(r"\b(npd|distrax|tfd)\.", problem.body)
    impl = "threefry2x32" if is_foreign or random.random() < 0.5 else "philox4x32"
    outcomes, run = [], None
    for _ in range(num_cases or generator.num_cases):
        case, key_seed = problem.draw_case(random), int(random.integers(2**31))
        if run is None:
            exec(compile(problem.source(list(case.numbers)), generator.name, "exec"), namespace := {})
            run = _summarised(namespace["run"], is_bare)
        verdict, errors, remark = _judge(run, jax.random.key(key_seed, impl=impl), case)
        script = "" if errors <= NORMAL_95 else _script(problem, case, key_seed, impl, is_bare, remark)
        disguises = problem.disguises + case.disguises
        outcomes.append(Outcome(generator.name, index, disguises, verdict, errors, script))
    return outcomes


def run_in_a_worker(name: str, seed: int, index: int, is_double: bool) -> list[Outcome]:
    """`run_program`, for a process that runs hundreds of them."""
    if next(_programs_run) % PROGRAMS_BETWEEN_CLEARING == 0:
        jax.clear_caches()
    with jax.enable_x64(is_double):
        return run_program(GENERATORS[name], seed, index)


def _summarised(run, is_bare: bool):
    def summary(key, numbers):
        result = run(key, **numbers)
        return result.value, *result.interval(0.95), result.status

    return summary if is_bare else jax.jit(summary)


def _judge(run, key: jax.Array, case: Case) -> tuple[Verdict, float, str]:
    numbers = {name: jnp.asarray(x) for name, x in case.numbers.items()}
    try:
        # JAX raises an error of the running program, such as a lack of memory, only when its result is read.
        value, low, high, status = jax.device_get(run(key, numbers))
    except Exception as error:
        remark = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        return Verdict.REFUSED if _is_refusal(error) else Verdict.CRASHED, math.nan, remark
    remark = f"got {float(value):.7g}, in ({float(low):.7g}, {float(high):.7g}), with status {status}"
    if np.any(status):
        return Verdict.FLAGGED, math.nan, remark
    spacing = float(np.finfo(jnp.result_type(float)).eps) * abs(case.answer)
    resolution = spacing if case.resolution is None else case.resolution
    errors = errors_from(float(case.answer), resolution, float(value), float(low), float(high))
    return Verdict.WRONG if errors > MAX_ERRORS else Verdict.RIGHT, errors, remark


def _is_refusal(error: BaseException) -> bool:
    """Whether jmc itself raised it, as a `TypeError` or a `ValueError`."""
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    return type(error) in (TypeError, ValueError) and trace.tb_frame.f_globals["__name__"].startswith("jmc.")


def _script(problem: Problem, case: Case, key_seed: int, impl: str, is_bare: bool, remark: str) -> str:
    lines = [problem.source(list(case.numbers)), ""]
    if jax.config.jax_enable_x64:
        lines.append('jax.config.update("jax_enable_x64", True)')
    lines.append("numbers = dict(")
    lines += [f"    {name}=jnp.array({np.asarray(x).tolist()})," for name, x in case.numbers.items()]
    lines.append(")")
    lines.append(f"key = jax.random.key({key_seed}, impl={impl!r})")
    lines.append(f"result = {'run' if is_bare else 'jax.jit(run)'}(key, **numbers)")
    lines.append(f"print(result)  # {remark}; the answer is {case.answer:.10g}")
    return "\n".join(lines)
