"""The families of NumPyro, distrax and TFP that have been checked, and what is true of each.

tests/distributions/test_every_foreign_class.py holds each entry to the library's own draws.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jmc.core.known import inspected, surely
from jmc.distributions.adapter.classes import DistributionLike, kind_of

Bounds: TypeAlias = tuple[ArrayLike, ArrayLike]

LINE: Bounds = -math.inf, math.inf
_POSITIVE: Bounds = 0.0, math.inf
_UNIT: Bounds = 0.0, 1.0


class Family(NamedTuple):
    """A family whose density is smooth in its parameters, except where they move its `bounds`.

    Attributes:
        bounds: Those of each coordinate, or a function that reads them from the distribution.
        is_whole: Whether its draws are whole numbers, of whatever dtype.
        total: What the last axis of a draw sums to, or a function that reads that; None if the sum is free.
        is_thin: Whether its draws lie on a surface other than the simplex, such as a sphere.
    """

    bounds: Bounds | Callable[[Any], Bounds]
    is_whole: bool = False
    total: float | Callable[[Any], ArrayLike] | None = None
    is_thin: bool = False


def declared_bounds(dist: Any) -> Bounds:
    """The bounds in the constraint that a NumPyro distribution declares."""
    constraint = dist.support
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if type(constraint).__name__ == "_Boolean":
        return _UNIT
    if constraint is None or constraint.event_dim:
        return LINE
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def _low_and_high(dist: Any) -> Bounds:
    return dist.low, dist.high


def _categories(dist: Any) -> Bounds:
    if hasattr(dist, "num_categories"):
        return 0.0, dist.num_categories - 1.0
    return 0.0, jax.eval_shape(lambda: dist.logits_parameter()).shape[-1] - 1.0


def _between_cutpoints(dist: Any) -> Bounds:
    return 0.0, float(jnp.shape(dist.cutpoints)[-1])


def _generalized_pareto(dist: Any) -> Bounds:
    return dist.loc, _extreme_value(dist)[1]


def _extreme_value(dist: Any) -> Bounds:
    shape = jnp.asarray(dist.concentration)
    end = dist.loc - dist.scale / jnp.where(shape == 0, 1, shape)
    return jnp.where(shape > 0, end, -math.inf), jnp.where(shape < 0, end, math.inf)


def names(library: str, classes: str) -> frozenset[str]:
    """The kinds of these classes of a library, whose names are separated by spaces."""
    return frozenset(f"{library}.{name}" for name in classes.split())


def _each(library: str, classes: str, family: Family) -> dict[str, Family]:
    return dict.fromkeys(names(library, classes), family)


_FAMILIES = {
    **_each(
        "numpyro",
        """AsymmetricLaplace AsymmetricLaplaceQuantile Beta BetaProportion CAR Cauchy Chi2 CirculantNormal
        Dagum DoublyTruncatedPowerLaw Exponential Gamma GaussianCopulaBeta GaussianRandomWalk
        GaussianStateSpace Gompertz Gumbel HalfCauchy HalfNormal InverseGamma Kumaraswamy Laplace
        LeftTruncatedDistribution LeftTruncatedGamma Levy LogNormal LogUniform Logistic
        LowRankMultivariateNormal LowerTruncatedPowerLaw MatrixNormal MultivariateNormal MultivariateStudentT
        Normal Pareto RelaxedBernoulliLogits RightTruncatedDistribution RightTruncatedGamma
        SineBivariateVonMises SineSkewed SoftLaplace StudentT TruncatedPolyaGamma
        TwoSidedTruncatedDistribution TwoSidedTruncatedGamma Uniform VonMises Weibull""",
        Family(declared_bounds),
    ),
    **_each(
        "numpyro",
        """BernoulliLogits BernoulliProbs BetaBinomial BetaNegativeBinomial BinomialLogits BinomialProbs
        CategoricalLogits CategoricalProbs DirichletMultinomial DiscreteUniform GammaPoisson GeometricLogits
        GeometricProbs HurdlePoisson MultinomialLogits MultinomialProbs NegativeBinomial2
        NegativeBinomialLogits NegativeBinomialProbs OrderedLogistic Poisson ZeroInflatedPoisson""",
        Family(declared_bounds, is_whole=True),
    ),
    **_each(
        "numpyro",
        """InverseWishart InverseWishartCholesky LKJ LKJCholesky ProjectedNormal Wishart WishartCholesky
        ZeroSumNormal""",
        Family(LINE, is_thin=True),
    ),
    "numpyro.Dirichlet": Family(_UNIT, total=1.0),
    **_each(
        "distrax",
        """Gumbel Laplace LogStddevNormal Logistic MultivariateNormalDiag MultivariateNormalDiagPlusLowRank
        MultivariateNormalFromBijector MultivariateNormalFullCovariance MultivariateNormalTri Normal""",
        Family(LINE),
    ),
    **_each("distrax", "Categorical EpsilonGreedy Greedy Softmax", Family(_categories, is_whole=True)),
    "distrax.Bernoulli": Family(_UNIT, is_whole=True),
    "distrax.Beta": Family(_UNIT),
    "distrax.Dirichlet": Family(_UNIT, total=1.0),
    "distrax.Gamma": Family(_POSITIVE),
    "distrax.Multinomial": Family(_POSITIVE, is_whole=True, total=lambda dist: dist.total_count),
    "distrax.OneHotCategorical": Family(_UNIT, is_whole=True, total=1.0),
    "distrax.Quantized": Family(LINE, is_whole=True),
    "distrax.Uniform": Family(_low_and_high),
    "distrax.VonMises": Family((-math.pi, math.pi)),
    **_each(
        "tfp",
        """Cauchy DoublesidedMaxwell ExpGamma ExpInverseGamma ExponentiallyModifiedGaussian GaussianProcess
        GaussianProcessRegressionModel GeneralizedNormal Gumbel Horseshoe JohnsonSU LambertWNormal Laplace
        Logistic Moyal MultivariateNormalDiag
        MultivariateNormalDiagPlusLowRank MultivariateNormalDiagPlusLowRankCovariance
        MultivariateNormalFullCovariance MultivariateNormalLinearOperator MultivariateNormalTriL
        MultivariateStudentTLinearOperator Normal NormalInverseGaussian SigmoidBeta SinhArcsinh StudentT
        StudentTProcess TwoPieceNormal TwoPieceStudentT""",
        Family(LINE),
    ),
    **_each(
        "tfp",
        """Chi Chi2 Exponential Gamma GammaGamma HalfNormal InverseGamma InverseGaussian
        LogLogistic LogNormal NoncentralChi2 Weibull""",
        Family(_POSITIVE),
    ),
    **_each("tfp", "Beta ContinuousBernoulli Kumaraswamy LogitNormal RelaxedBernoulli", Family(_UNIT)),
    **_each("tfp", "PERT Triangular TruncatedCauchy TruncatedNormal Uniform", Family(_low_and_high)),
    **_each("tfp", "HalfCauchy HalfStudentT", Family(lambda dist: (dist.loc, math.inf))),
    **_each("tfp", "Dirichlet FlatDirichlet RelaxedOneHotCategorical", Family(_UNIT, total=1.0)),
    **_each(
        "tfp",
        """CholeskyLKJ ExpRelaxedOneHotCategorical LKJ PowerSpherical SphericalUniform VonMisesFisher
        WishartLinearOperator WishartTriL""",
        Family(LINE, is_thin=True),
    ),
    "tfp.GeneralizedExtremeValue": Family(_extreme_value),
    "tfp.GeneralizedPareto": Family(_generalized_pareto),
    "tfp.Pareto": Family(lambda dist: (dist.scale, math.inf)),
    "tfp.VonMises": Family((-math.pi, math.pi)),
    **_each("tfp", "Bernoulli ProbitBernoulli", Family(_UNIT, is_whole=True)),
    **_each("tfp", "BetaBinomial Binomial", Family(lambda dist: (0.0, dist.total_count), is_whole=True)),
    **_each(
        "tfp",
        "Geometric NegativeBinomial Poisson ZeroInflatedNegativeBinomial",
        Family(_POSITIVE, is_whole=True),
    ),
    **_each(
        "tfp",
        "DirichletMultinomial Multinomial",
        Family(_POSITIVE, is_whole=True, total=lambda dist: dist.total_count),
    ),
    **_each("tfp", "OrderedLogistic StoppingRatioLogistic", Family(_between_cutpoints, is_whole=True)),
    **_each("tfp", "QuantizedDistribution Skellam", Family(LINE, is_whole=True)),
    "tfp.Categorical": Family(_categories, is_whole=True),
    "tfp.OneHotCategorical": Family(_UNIT, is_whole=True, total=1.0),
    "tfp.PlackettLuce": Family(_POSITIVE, is_whole=True, is_thin=True),
    "tfp.Zipf": Family((1.0, math.inf), is_whole=True),
}
# These put their mass on the values of an attribute, and count as checked if those are known to be whole.
_ATOMS = {
    "distrax.Deterministic": "loc",
    "numpyro.Delta": "v",
    "tfp.Deterministic": "loc",
    "tfp.Empirical": "samples",
    "tfp.FiniteDiscrete": "outcomes",
}
# These add mass at zero to another distribution, and count as checked if that is a family of counts.
_INFLATED = names("numpyro", "HurdleLogits HurdleProbs ZeroInflatedLogits ZeroInflatedProbs")

# Their draws are a linear map of standard normals.
SCALAR_NORMALS = names("distrax", "LogStddevNormal Normal") | {"numpyro.Normal", "tfp.Normal"}
VECTOR_NORMALS = frozenset(kind for kind in _FAMILIES if "MultivariateNormal" in kind)
# Their `icdf` or `quantile` turns independent uniforms into draws.
INVERTIBLE = names(
    "numpyro",
    """AsymmetricLaplace AsymmetricLaplaceQuantile Beta BetaProportion Cauchy Chi2 Dagum
    DoublyTruncatedPowerLaw Exponential Gamma Gompertz Gumbel HalfCauchy HalfNormal InverseGamma Laplace
    LeftTruncatedDistribution LeftTruncatedGamma Levy LogNormal LogUniform Logistic LowerTruncatedPowerLaw
    Pareto RelaxedBernoulliLogits RightTruncatedDistribution RightTruncatedGamma SoftLaplace StudentT
    TwoSidedTruncatedDistribution TwoSidedTruncatedGamma Uniform""",
) | names(
    "tfp",
    """Beta Cauchy Chi Chi2 ContinuousBernoulli ExpGamma ExpInverseGamma Exponential Gamma
    GeneralizedExtremeValue GeneralizedNormal GeneralizedPareto Gumbel HalfCauchy HalfNormal InverseGamma
    JohnsonSU Kumaraswamy LambertWNormal Laplace LogLogistic LogNormal Logistic LogitNormal Moyal
    NoncentralChi2 PERT SigmoidBeta SinhArcsinh StudentT TruncatedCauchy TruncatedNormal TwoPieceNormal
    TwoPieceStudentT Uniform Weibull""",
)
# Whatever the library says: an angle jumps as it passes pi, and PowerSpherical's derivatives can be NaN.
NOT_PATHWISE = frozenset({"distrax.VonMises", "tfp.PowerSpherical", "tfp.VonMises"})
# Their `log_prob` is a term for a model's likelihood, and not the density of their draws.
WITHOUT_DENSITY = names(
    "numpyro",
    "IntervalCensoredDistribution LeftCensoredDistribution MaskedDistribution RightCensoredDistribution Unit",
) | {"tfp.Masked"}


def family_of(dist: DistributionLike) -> Family | None:
    """What has been checked of `dist`; None unless it belongs to one of these families."""
    kind = kind_of(dist)
    if kind in _ATOMS and surely(lambda values: values % 1 == 0, getattr(dist, _ATOMS[kind])):
        return Family(LINE, is_whole=True)
    if kind in _INFLATED and (base := family_of(dist.base_dist)) is not None and base.is_whole:
        return Family(declared_bounds, is_whole=True)
    if kind == "numpyro.FoldedDistribution" and _folds_whole_line(dist):
        return Family(_POSITIVE)
    return _FAMILIES.get(kind)


def _folds_whole_line(dist: DistributionLike) -> bool:
    """Whether NumPyro's absolute value is that of a checked family on the whole line."""
    if len(dist.transforms) > 1 or family_of(dist.base_dist) is None:
        return False
    ends = inspected(declared_bounds, dist.base_dist)
    return surely(lambda low, high: (low == -math.inf) & (high == math.inf), *ends)


def read(entry: Any, dist: DistributionLike) -> Any:
    """The value for `dist` of a family's `bounds` or `total`."""
    return inspected(entry, dist) if callable(entry) else entry
