"""Problems from four fields, of the kinds that make a method trust what it has seen."""

from benchmarks.generated.applications import bayesian, finance, optimisation, reliability

GENERATORS = [*finance.GENERATORS, *reliability.GENERATORS, *bayesian.GENERATORS, *optimisation.GENERATORS]
