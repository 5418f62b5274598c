"""The acceptance rule of every Markov chain and of annealing."""

from jax import Array
from jax.typing import ArrayLike


def accepts(log_ratio: Array, threshold: Array, temperature: ArrayLike = 1.0) -> Array:
    """Whether to accept a proposal, with probability min(1, exp(log_ratio / temperature)).

    Args:
        log_ratio: The rise in log-density plus the Hastings correction, or the fall in energy.
        threshold: A standard exponential draw, which is -log of the usual uniform one.
        temperature: At 0, only proposals that are no worse are accepted.
    """
    # NaN compares false, so it is rejected. With a temperature of +inf, -inf must still be rejected.
    return (log_ratio >= -threshold * temperature) & (log_ratio > -float("inf"))
