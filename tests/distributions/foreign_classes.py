"""Finds every distribution that NumPyro, distrax and TFP offer, and builds it from guessed parameters.

Each guess is a function of one number `t`, near 1, which moves every float parameter at once.
"""

import functools
import inspect

import distrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from tensorflow_probability.substrates import jax as tfp

tfd, tfb = tfp.distributions, tfp.bijectors
LIBRARIES = {"numpyro": npd, "distrax": distrax, "tfp": tfd}
CLASSES = {
    f"{library}.{name}": cls
    for library, module in LIBRARIES.items()
    for name in dir(module)
    if inspect.isclass(cls := getattr(module, name)) and issubclass(cls, module.Distribution)
}

CANNOT_BUILD = {
    **dict.fromkeys(
        ["numpyro.Distribution", "distrax.Distribution", "tfp.Distribution", "tfp.JointDistribution"],
        "It is abstract.",
    ),
    "tfp.AutoCompositeTensorDistribution": "It is abstract.",
    "numpyro.ImproperUniform": "It has no draws.",
    "numpyro.Unit": "Its draws are empty.",
    **dict.fromkeys(
        [
            *("tfp.Bates", "tfp.MatrixNormalLinearOperator", "tfp.MatrixTLinearOperator"),
            "tfp.PoissonLogNormalQuadratureCompound",
        ],
        "TFP itself fails to trace its draws or its density.",
    ),
    **dict.fromkeys(
        [
            *("numpyro.EulerMaruyama", "tfp.Autoregressive", "tfp.LinearGaussianStateSpaceModel"),
            *("tfp.MarkovChain", "tfp.StudentTProcessRegressionModel", "tfp.VariationalGaussianProcess"),
        ],
        "It needs a model of its own, and jmc treats it as unknown.",
    ),
}

VECTOR, MATRIX = np.float32([0.5, 1.0]), np.float32([[1.0, 0.3], [0.3, 1.5]])
TRIANGLE = np.linalg.cholesky(MATRIX)


def by_name(library, t):
    """A value for each parameter, by its name; or a function that builds one, if that takes time."""
    module = LIBRARIES[library]
    normal = functools.partial(module.Normal, 0.3 * t, t)
    gamma = functools.partial(module.Gamma, 3 * t, t)
    return {
        **dict.fromkeys(["loc", "logits", "gate_logits", "predictor", "log_scale", "shift"], 0.3 * t),
        **dict.fromkeys(
            ["probs", "gate", "mean", "prob_a", "epsilon", "correlation", "temperature"], 0.4 * t
        ),
        **dict.fromkeys(["low", "minimum"], 0.5 * t),
        **dict.fromkeys(["high", "maximum", "df"], 4 * t),
        **dict.fromkeys(["base_dist", "distribution", "base_distribution", "component_a"], normal),
        **dict.fromkeys(
            ["mixing_distribution", "mixture_distribution", "cat"],
            lambda: module.Categorical(logits=VECTOR * t),
        ),
        **dict.fromkeys(
            ["component_distribution", "components_distribution"], lambda: module.Normal(VECTOR * t, t)
        ),
        **dict.fromkeys(["component_distributions", "components"], lambda: [normal(), gamma()]),
        **dict.fromkeys(["cutpoints", "preferences", "scores", "cov_diag"], VECTOR * t),
        **dict.fromkeys(["scale_tril_row", "scale_tril_column"], TRIANGLE * t),
        **dict.fromkeys(["left_censored", "right_censored", "mask", "validity_mask"], False),
        **dict.fromkeys(["total_count", "num_steps"], 3),
        "component_b": gamma,
        "distributions": lambda: [normal(), normal()],
        "dimension": 2,
        "peak": t,
        "mean_direction": np.float32([0.6, 0.8]),
    }


def exceptions(kind, t):
    """The arguments to add or replace, for a class for which the guesses by name fail."""
    vector, matrix, triangle = VECTOR * t, MATRIX * t, TRIANGLE * t

    def operator():
        return tfp.tf2jax.linalg.LinearOperatorLowerTriangular(triangle)

    def process():
        return {"kernel": tfp.math.psd_kernels.ExponentiatedQuadratic(t), "index_points": VECTOR[:, None]}

    def sequence():
        return [tfd.Exponential(t), lambda scale: tfd.Normal(0.0, scale)]

    def coroutine():
        scale = yield tfd.JointDistributionCoroutine.Root(tfd.Exponential(t))
        yield tfd.Normal(0.0, scale)

    groups = {
        "numpyro: CategoricalLogits MultinomialLogits": lambda: {"logits": vector},
        "numpyro: CategoricalProbs MultinomialProbs": lambda: {"probs": jnp.stack([0.4 * t, 1 - 0.4 * t])},
        "numpyro: Dirichlet DirichletMultinomial ProjectedNormal": lambda: {"concentration": 3 * vector},
        "numpyro: MultivariateNormal MultivariateStudentT": lambda: {"loc": vector, "scale_tril": triangle},
        "numpyro: Wishart WishartCholesky InverseWishart InverseWishartCholesky": lambda: {
            "scale_matrix": matrix
        },
        "numpyro: LeftTruncatedGamma RightTruncatedGamma TwoSidedTruncatedGamma": lambda: {
            "base_dist": npd.Gamma(3 * t, t)
        },
        "numpyro: ZeroInflatedLogits ZeroInflatedProbs HurdleLogits HurdleProbs": lambda: {
            "base_dist": npd.Poisson(t)
        },
        "numpyro: AsymmetricLaplace": lambda: {"asymmetry": 2 * t},
        "numpyro: AsymmetricLaplaceQuantile": lambda: {"quantile": 0.3 * t},
        "numpyro: BetaProportion": lambda: {"concentration": 6 * t},
        "numpyro: CAR": lambda: {"loc": vector, "adj_matrix": 1 - np.eye(2, dtype="float32")},
        "numpyro: CirculantNormal": lambda: {"loc": vector, "covariance_row": vector[::-1]},
        "numpyro: DiscreteUniform": lambda: {"low": 1, "high": 6},
        "numpyro: LowerTruncatedPowerLaw DoublyTruncatedPowerLaw": lambda: {"alpha": -2.5 * t},
        "numpyro: GaussianCopula": lambda: {"marginal_dist": npd.Normal(t), "correlation_matrix": np.eye(2)},
        "numpyro: GaussianCopulaBeta": lambda: {"correlation_matrix": np.float32([[1, 0.3], [0.3, 1]])},
        "numpyro: GaussianStateSpace": lambda: {"transition_matrix": matrix / 2, "covariance_matrix": matrix},
        "numpyro: Independent": lambda: {"base_dist": npd.Gamma(3 * vector), "reinterpreted_batch_ndims": 1},
        "numpyro: ExpandedDistribution": lambda: {"batch_shape": (2,)},
        "numpyro: LowRankMultivariateNormal": lambda: {"loc": vector, "cov_factor": vector[:, None]},
        "numpyro: MatrixNormal": lambda: {"loc": matrix},
        "numpyro: MixtureGeneral": lambda: {
            "component_distributions": [npd.Normal(t), npd.Uniform(0.0, t)],
            "support": npd.constraints.real,
        },
        "numpyro: SineBivariateVonMises": lambda: {"correlation": 0.3 * t},
        "numpyro: SineSkewed": lambda: {
            "base_dist": npd.VonMises(vector, 2.0).to_event(1),
            "skewness": vector / 4,
        },
        "numpyro: TransformedDistribution": lambda: {"transforms": npd.transforms.ExpTransform()},
        "numpyro: ZeroSumNormal": lambda: {"event_shape": (3,)},
        "distrax: Bernoulli": lambda: {"logits": 0.3 * t},
        "distrax: Categorical OneHotCategorical Softmax Multinomial": lambda: {"logits": vector},
        "distrax: CategoricalUniform": lambda: {"logits": vector},
        "distrax: Dirichlet": lambda: {"concentration": 3 * vector},
        "distrax: Independent": lambda: {
            "distribution": distrax.Gamma(3 * vector, t),
            "reinterpreted_batch_ndims": 1,
        },
        "distrax: Joint": lambda: {"distributions": (distrax.Gamma(3 * t, t), distrax.Bernoulli(t))},
        "distrax: MultivariateNormalDiag": lambda: {"loc": vector, "scale_diag": vector},
        "distrax: MultivariateNormalDiagPlusLowRank": lambda: {
            "loc": vector,
            "scale_u_matrix": vector[:, None],
        },
        "distrax: MultivariateNormalFromBijector": lambda: {
            "loc": vector,
            "scale": distrax.TriangularLinear(triangle),
        },
        "distrax: MultivariateNormalFullCovariance": lambda: {"loc": vector, "covariance_matrix": matrix},
        "distrax: MultivariateNormalTri": lambda: {"loc": vector, "scale_tri": triangle},
        "distrax: Transformed": lambda: {"bijector": distrax.Sigmoid()},
        "tfp: Bernoulli Binomial ContinuousBernoulli Geometric RelaxedBernoulli": lambda: {"logits": 0.3 * t},
        "tfp: NegativeBinomial ZeroInflatedNegativeBinomial": lambda: {"logits": 0.3 * t, "total_count": 3.0},
        "tfp: ZeroInflatedNegativeBinomial Inflated": lambda: {"inflated_loc_probs": 0.3 * t},
        "tfp: Categorical OneHotCategorical Multinomial FiniteDiscrete": lambda: {"logits": vector},
        "tfp: RelaxedOneHotCategorical ExpRelaxedOneHotCategorical": lambda: {
            "logits": vector,
            "temperature": 2 * t,
        },
        "tfp: RelaxedBernoulli": lambda: {"temperature": 2 * t},
        "tfp: Binomial BetaBinomial Multinomial DirichletMultinomial": lambda: {"total_count": 3.0},
        "tfp: Dirichlet DirichletMultinomial": lambda: {"concentration": 3 * vector},
        "tfp: BatchBroadcast": lambda: {"with_shape": (2,)},
        "tfp: BatchConcat": lambda: {"distributions": [tfd.Normal(vector, t)] * 2, "axis": 0},
        "tfp: BatchReshape": lambda: {"distribution": tfd.Normal(vector, t), "batch_shape": (1, 2)},
        "tfp: DeterminantalPointProcess": lambda: {
            "eigenvalues": vector,
            "eigenvectors": np.eye(2, dtype="float32"),
        },
        "tfp: Empirical": lambda: {"samples": vector},
        "tfp: FiniteDiscrete": lambda: {"outcomes": np.float32([1, 4])},
        "tfp: FlatDirichlet": lambda: {"concentration_shape": (3,)},
        "tfp: GaussianProcess GaussianProcessRegressionModel StudentTProcess": process,
        "tfp: GeneralizedExtremeValue": lambda: {"concentration": 0.3 * t},
        "tfp: GeneralizedPareto": lambda: {"concentration": -0.3 * t},
        "tfp: HiddenMarkovModel": lambda: {
            "initial_distribution": tfd.Categorical(vector),
            "transition_distribution": tfd.Categorical(matrix),
            "observation_distribution": tfd.Normal(vector, t),
        },
        "tfp: Independent": lambda: {"distribution": tfd.Exponential(vector), "reinterpreted_batch_ndims": 1},
        "tfp: Gamma ExpGamma": lambda: {"rate": t},
        "tfp: InverseGamma ExpInverseGamma": lambda: {"scale": t},
        "tfp: JointDistributionCoroutine JointDistributionCoroutineAutoBatched": lambda: {"model": coroutine},
        "tfp: JointDistributionNamed JointDistributionNamedAutoBatched": lambda: {
            "model": dict(zip(["scale", "x"], sequence(), strict=True))
        },
        "tfp: JointDistributionSequential JointDistributionSequentialAutoBatched": lambda: {
            "model": sequence()
        },
        "tfp: LambertWNormal LambertWDistribution": lambda: {"tailweight": 0.1 * t},
        "tfp: MultivariateNormalDiag": lambda: {"loc": vector, "scale_diag": vector},
        "tfp: MultivariateNormalDiagPlusLowRank": lambda: {
            "scale_diag": vector,
            "scale_perturb_factor": matrix,
        },
        "tfp: MultivariateNormalDiagPlusLowRankCovariance": lambda: {
            "loc": vector,
            "cov_diag_factor": vector,
            "cov_perturb_factor": vector[:, None],
        },
        "tfp: MultivariateNormalFullCovariance": lambda: {"loc": vector, "covariance_matrix": matrix},
        "tfp: MultivariateNormalLinearOperator MultivariateStudentTLinearOperator": lambda: {
            "loc": vector,
            "scale": operator(),
        },
        "tfp: MultivariateNormalTriL WishartTriL": lambda: {"scale_tril": triangle},
        "tfp: NormalInverseGaussian": lambda: {"skewness": 0.5 * t},
        "tfp: Poisson": lambda: {"rate": 3 * t},
        "tfp: ProbitBernoulli": lambda: {"probits": 0.3 * t},
        "tfp: Sample": lambda: {"distribution": tfd.Uniform(vector, 3 * vector), "sample_shape": 2},
        "tfp: Skellam": lambda: {"rate1": t, "rate2": 2 * t},
        "tfp: TransformedDistribution": lambda: {"bijector": tfb.Chain([tfb.Scale(-t), tfb.Exp()])},
        "tfp: Triangular": lambda: {"peak": t},
        "tfp: VectorDeterministic": lambda: {"loc": vector},
        "tfp: WishartLinearOperator": lambda: {"scale": operator()},
    }
    found = {}
    for group, arguments in groups.items():
        library, names = group.split(": ")
        if kind in [f"{library}.{name}" for name in names.split()]:
            found |= arguments()
    return found


def build(kind, t):
    """That class, with its required and its usual parameters guessed. The last guess is 2.5 t."""
    cls, guesses = CLASSES[kind], by_name(kind.partition(".")[0], t)
    usual = {"loc", "scale", "rate", "low", "high", "total_count", "num_steps", "concentration1"}
    signature = inspect.signature(cls.__init__).parameters
    arguments = {
        name: guesses.get(name, 2.5 * t)
        for name, parameter in list(signature.items())[1:]
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and (parameter.default is parameter.empty or (name in usual and parameter.default is not None))
    }
    arguments = {name: x() if callable(x) else x for name, x in arguments.items()}
    return cls(**arguments | exceptions(kind, t))
