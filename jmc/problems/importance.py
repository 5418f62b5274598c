"""Importance sampling: rare events, good and bad proposals, and a first posterior."""

from jax import Array
from scipy import special

from jmc.core.results import Estimate
from jmc.distributions import Exponential, Normal
from jmc.importance import importance_expectation
from jmc.problems.problem import problem


@problem(
    known=lambda p: {"value": special.ndtr(-p["threshold"])},
    variance=(1.29882 * 3.3976731e-6) ** 2,
    runs=2048,
)
def normal_tail(
    key: Array, threshold: float = 4.5, num_samples: int = 4096, check_tails: bool = True
) -> Estimate:
    """P(Z > 4.5) for a standard normal Z, by importance sampling from 4.5 + Exp(1)."""
    return importance_expectation(
        key,
        lambda z: z >= threshold,
        Normal(0.0, 1.0).log_prob,
        Exponential(1.0, loc=threshold),
        num_samples=num_samples,
        self_normalize=False,
        check_tails=check_tails,
    )
