"""The particle filter."""

from collections.abc import Callable

from jax import Array

from jmc.autodiff.variants import differentiated_as
from jmc.core.arguments import check_callable, check_size
from jmc.core.trees import PyTree
from jmc.execution.compilation import sampler
from jmc.filtering.dynamics import Dynamics, dynamics_of
from jmc.filtering.errors import MIN_BATCHES
from jmc.filtering.forward_pass import filter_model, forward_pass
from jmc.filtering.model import Model
from jmc.filtering.results import Filtered, filtered_of
from jmc.filtering.scores import with_scores


def particle_filter(
    key: Array,
    model: Model,
    observations: PyTree,
    *,
    num_particles: int,
    proposal_fn: Callable[[PyTree, PyTree, Array], PyTree] | None = None,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> Filtered:
    """The likelihood of a state-space model, and the law of each state given the observations so far.

    Each particle draws its next state from a proposal q, and multiplies its weight by f g / q, where f is the
    transition's density and g the observation's. The particles are resampled when their effective sample size
    falls below a half. The mean weight is an unbiased estimate of the likelihood.

    The results can be differentiated, once, in whatever the model's three laws depend on.

    Args:
        key: A PRNG key.
        model: A `Model`.
        observations: An array or a pytree of arrays, with time first, and NaN where an entry is missing.
        num_particles: How many particles.
        proposal_fn: `proposal_fn(state, observation, t)` is q: a law for x_t, given that x_(t-1) is `state`
            and y_t is `observation`. By default q is the transition, as it also is at t = 0 and wherever any
            of y_t is missing.
        keep: A function of a state, whose mean is recorded at each time. By default the state itself.

    >>> import jax, jmc
    >>> from jmc.distributions import Normal
    >>> level = jmc.filtering.Model(Normal(), lambda x, t: Normal(x, 1.0), lambda x, t: Normal(x, 1.0))
    >>> series = [2.0, float("nan"), 1.0]
    >>> filtered = jmc.filtering.particle_filter(jax.random.key(0), level, series, num_particles=100_000)
    >>> print(f"{filtered.log_likelihood.value:.1f}", filtered.mean.value.round(1))
    -3.8 [1. 1. 1.]

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state estimation.
    """
    if keep is not None:
        check_callable("keep", keep, "state")
    num_particles = check_size("num_particles", num_particles, minimum=MIN_BATCHES)
    return _particle_filter(
        key, dynamics_of(model, observations, proposal_fn), keep, num_particles=num_particles
    )


@sampler
def _particle_filter(
    key: Array, dynamics: Dynamics, keep: Callable[[PyTree], PyTree] | None, *, num_particles: int
) -> Filtered:
    plain = filter_model(dynamics, keep)
    scored = with_scores(plain, dynamics, keep)
    run = differentiated_as(
        lambda: forward_pass(key, plain, num_particles, dynamics.length),
        lambda: forward_pass(key, scored, num_particles, dynamics.length),
    )
    return filtered_of(run, dynamics, keep)
