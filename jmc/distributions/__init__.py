"""Probability distributions, as pytrees with `sample` and `log_prob`."""

from jmc.distributions.elementary import Exponential, Uniform
from jmc.distributions.multivariate import MultivariateNormal
from jmc.distributions.symmetric import Cauchy, Laplace, Normal

__all__ = ["Cauchy", "Exponential", "Laplace", "MultivariateNormal", "Normal", "Uniform"]
