"""Problems with exact answers, made from a seed, on which jmc's wrong answers show themselves."""

from benchmarks.generated import (
    applications,
    densities,
    derivatives,
    integrals,
    posteriors,
    rare_events,
    searches,
    spins,
    state_spaces,
    tempering,
)
from benchmarks.generated.problem import Generator

GENERATORS: dict[str, Generator] = {
    generator.name: generator
    for module in (
        integrals,
        densities,
        posteriors,
        tempering,
        rare_events,
        searches,
        spins,
        state_spaces,
        derivatives,
        applications,
    )
    for generator in module.GENERATORS
}
