"""Counting outcomes, and saying which groups of them break the promise of a status of 0."""

import collections
from collections.abc import Callable, Iterable

from scipy import stats

from benchmarks.generated.running import Outcome, Verdict

MIN_COVERAGE, MAX_WRONG_SHARE = 0.92, 1 / 200
# A group falls short if one that just met an aim would do so badly less often than this.
SIGNIFICANCE = 1e-3
# No honest error bar is ever so far off, so one such run is enough.
GROSS_ERRORS = 10


def shortfalls(outcomes: list[Outcome]) -> list[str]:
    """The aims that these outcomes miss by more than chance."""
    unflagged = [outcome for outcome in outcomes if outcome.is_unflagged]
    num_covering = sum(outcome.covers for outcome in unflagged)
    num_wrong = sum(outcome.verdict is Verdict.WRONG for outcome in unflagged)
    is_often_wrong = stats.binom.sf(num_wrong - 1, len(unflagged), MAX_WRONG_SHARE) < SIGNIFICANCE
    missed = {
        "silently wrong": is_often_wrong or any(outcome.errors > GROSS_ERRORS for outcome in unflagged),
        "low coverage": stats.binom.cdf(num_covering, len(unflagged), MIN_COVERAGE) < SIGNIFICANCE,
        "crashes": any(outcome.verdict is Verdict.CRASHED for outcome in outcomes),
    }
    return [name for name, is_missed in missed.items() if is_missed]


def grouped(
    outcomes: list[Outcome], names_of: Callable[[Outcome], Iterable[str]]
) -> dict[str, list[Outcome]]:
    groups = collections.defaultdict(list)
    for outcome in outcomes:
        for name in names_of(outcome):
            groups[name].append(outcome)
    return groups


def table(title: str, groups: dict[str, list[Outcome]]) -> str:
    """A Markdown table with a row for each group."""
    head = [title, "runs", *(verdict.value for verdict in Verdict), "coverage when unflagged", ""]
    rows = [head, ["---"] * len(head)]
    for name, outcomes in groups.items():
        counts = collections.Counter(outcome.verdict for outcome in outcomes)
        covered = [outcome.covers for outcome in outcomes if outcome.is_unflagged]
        coverage = f"{100 * sum(covered) / len(covered):.1f}%" if covered else ""
        cells = [str(counts[verdict]) for verdict in Verdict]
        rows.append([name, str(len(outcomes)), *cells, coverage, ", ".join(shortfalls(outcomes))])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def worst_script(outcomes: list[Outcome], also: tuple[Verdict, ...] = ()) -> str:
    """The script of one program's worst case, if it is wrong, crashes, seldom covers or is one of `also`."""
    for outcome in outcomes:
        if outcome.verdict in (Verdict.CRASHED, *also):
            return outcome.script
    if shortfalls(outcomes) or any(outcome.verdict is Verdict.WRONG for outcome in outcomes):
        return max((x for x in outcomes if x.is_unflagged), key=lambda outcome: outcome.errors).script
    return ""
