"""Probability distributions, as pytrees with `sample` and `log_prob`."""

from jmc.distributions.binomial import Binomial
from jmc.distributions.brownian import BrownianMotion
from jmc.distributions.dirichlet import Dirichlet
from jmc.distributions.discrete import Bernoulli, Categorical
from jmc.distributions.elementary import Exponential, Uniform
from jmc.distributions.extreme_value import Gumbel, Weibull
from jmc.distributions.gamma import Beta, ChiSquared, Gamma
from jmc.distributions.inverse_cdf import from_inverse_cdf
from jmc.distributions.joint import Joint
from jmc.distributions.logdensity import from_logdensity
from jmc.distributions.lognormal import LogNormal
from jmc.distributions.mixture import Mixture
from jmc.distributions.multivariate import MultivariateNormal, MultivariateStudentT
from jmc.distributions.poisson import Poisson
from jmc.distributions.simulator import from_simulator
from jmc.distributions.symmetric import Cauchy, Laplace, Normal, StudentT
from jmc.distributions.truncated import Truncated
from jmc.distributions.truncated_normal import TruncatedNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "BrownianMotion",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Dirichlet",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Joint",
    "Laplace",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "Poisson",
    "StudentT",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "from_inverse_cdf",
    "from_logdensity",
    "from_simulator",
]
