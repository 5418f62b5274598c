"""A calibration trial: one method, repeated on a problem with a known answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmc
from jmc.core.trees import is_float

COVERAGE = (0.93, 0.97)
MAX_FALSE_ALARMS = 0.02
MIN_DETECTION = 0.90


@dataclasses.dataclass(frozen=True)
class Trial:
    """`run(key)` returns a jmc result. A trial joins by appearing in `TRIALS` in a module beside this one."""

    name: str
    run: Callable[[jax.Array], Any]
    # The exact value, which the result's 95% interval should cover. None: only the flags are judged.
    answer: Any = None
    # For a result without `interval`: whether one run kept its 95% promise, such as p > 0.05 under the null.
    covers: Callable[[Any], jax.Array] | None = None
    # An unsound problem should be flagged; a sound one should not.
    sound: bool = True
    # Why theory keeps this trial from the wanted rates. It is printed, and the rates are not enforced.
    limit: str = ""
    # Why its error bar is wide by design. Coverage may then be above its aim; the other rates are enforced.
    errs_wide: str = ""
    # Whether the test suite runs it too, with fewer repeats.
    quick: bool = False
    # A trial whose runs are dear has only this share of the repeats.
    share: float = 1


class Rates(NamedTuple):
    """Shares of a trial's runs. A coverage is None if the trial has no answer, or no run to count."""

    coverage: float | None
    unflagged_coverage: float | None
    flagged: float


def rates(trial: Trial, repeats: int, seed: int = 0) -> Rates:
    """Repeat a trial. A user trusts only unflagged runs, so their coverage is counted apart too."""

    def once(key: jax.Array) -> tuple[Any, jax.Array]:
        result = trial.run(key)
        floats = {leaf.dtype for leaf in jax.tree.leaves(result) if is_float(leaf)}
        assert floats == {jnp.result_type(float)}, f"{trial.name} ran in {floats}"
        covered = trial.covers(result) if trial.covers else None
        if trial.answer is not None:
            low, high = result.interval(0.95)
            covered = (low <= trial.answer) & (trial.answer <= high)
        return covered, (result.status != 0).any()

    # Side by side, dear runs would all wait for the one whose loops are the longest.
    count, size = max(round(trial.share * repeats), 1), 1 if trial.share < 1 else None
    covered, flagged = jmc.replicate(once, jax.random.key(seed, impl="philox4x32"), count, batch_size=size)
    covered, flagged = jax.device_get((covered, flagged))  # a mean in float32 could round across an aim
    if covered is None:
        return Rates(None, None, float(np.mean(flagged)))
    unflagged_coverage = None if flagged.all() else float(np.mean(covered[~flagged]))
    return Rates(float(np.mean(covered)), unflagged_coverage, float(np.mean(flagged)))
