"""Expectations by plain Monte Carlo and its variance reductions."""

from collections.abc import Callable

import jax
from jax import Array

from jmc.core.arguments import check_callable
from jmc.core.positions import check_like
from jmc.core.results import Estimate
from jmc.core.trees import PyTree
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.integration.estimator import Estimator


@sampler
def expectation(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    dist: DistributionLike,
    *,
    num_samples: int,
    method: str = "iid",
    control: tuple[Callable[[PyTree], PyTree], PyTree] | None = None,
    gradient: str = "auto",
    one_net: bool | None = None,
) -> Estimate:
    """Estimate E[fn(X)] by the mean over draws of X, in memory that does not grow with their number.

    For independent draws the standard error is sd(fn) / sqrt(n). The result's `rne` is the factor by which
    `method` and `control` have cut the variance.

    Args:
        key: A PRNG key.
        fn: A function of one draw that returns an array or a pytree.
        dist: The distribution of X. Methods other than "iid" need its inverse CDF.
        num_samples: How many evaluations of `fn`; rounded down to whole pairs, or to 16 or more equal
            replicates, which drops less than 6%.
        method: "iid"; "antithetic", for pairs u and 1 - u; "stratified", for Latin hypercubes; or "sobol",
            for scrambled Sobol points.
        control: Control variates, as a pair: a function of one draw, and its exact mean. Their coefficients
            are fitted on a pilot run of about a tenth as many further draws.
        gradient: How the value is differentiated in the parameters of `dist`: "pathwise", through the draws;
            "score", by the score function with a leave-one-out baseline; or "auto", which is the score
            function if the draws are not differentiable or `fn` may jump, and takes differences through the
            sampler if the support moves too.
        one_net: Whether "sobol" takes one scrambled sequence, in place of independent replicates. The value
            is then up to 4 times as accurate, but `stderr` stays as it was, and so overstates the error. By
            default that is done only for `BrownianMotion`.

    >>> import jax, jmc
    >>> normal = jmc.distributions.Normal(0.0, 1.0)
    >>> estimate = jmc.expectation(jax.random.key(0), jax.numpy.cos, normal, num_samples=4096, method="sobol")
    >>> print(f"{estimate.value:.2f}", estimate.rne > 10)
    0.61 True

    Reference: Owen (2013), Monte Carlo theory, methods and examples, chapters 2, 8, 10 and 17.
    """
    return Estimator(key, fn, dist, num_samples, method, control, gradient, one_net=one_net).run()


@sampler
def rao_blackwell(
    key: Array,
    conditional_mean_fn: Callable[[PyTree], PyTree],
    dist: DistributionLike,
    *,
    num_samples: int,
    conditional_variance_fn: Callable[[PyTree], PyTree] | None = None,
) -> Estimate:
    """Estimate E[h(X, Y)] as the mean of E[h | X] over draws of X alone.

    As Var h = Var E[h | X] + E Var[h | X], this removes the second part of the variance.

    Args:
        key: A PRNG key.
        conditional_mean_fn: x -> E[h | X = x], an array or a pytree.
        dist: The distribution of X.
        num_samples: How many draws.
        conditional_variance_fn: x -> Var[h | X = x], of the same shape. With it, `ess` and `rne` show the
            gain over drawing Y too; without it, `rne` is 1.

    >>> import jax, jmc
    >>> def chance(x):  # P(Y > x) for a standard normal Y
    ...     return jax.scipy.special.ndtr(-x)
    >>> estimate = jmc.rao_blackwell(
    ...     jax.random.key(0), chance, jmc.distributions.Normal(0.0, 1.0), num_samples=100_000,
    ...     conditional_variance_fn=lambda x: chance(x) * (1 - chance(x)))
    >>> print(f"{estimate.value:.2f} {estimate.rne:.1f}")
    0.50 3.0

    Reference: Casella and Robert (1996), Rao-Blackwellisation of sampling schemes.
    """
    check_callable("conditional_mean_fn", conditional_mean_fn)
    if conditional_variance_fn is not None:
        check_callable("conditional_variance_fn", conditional_variance_fn)
    estimator = Estimator(key, conditional_mean_fn, dist, num_samples, variance_fn=conditional_variance_fn)
    if (variance_fn := estimator.variance_fn) is not None:
        variances = jax.eval_shape(lambda x: variance_fn(x), estimator.example)
        check_like("conditional_variance_fn must give the mean's shape", variances, estimator.output)
    return estimator.run()
