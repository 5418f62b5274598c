import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmc
from jmc import Status
from jmc.distributions import Cauchy, Exponential, MultivariateNormal, Normal
from jmc.problems import posteriors

NORMAL = Normal(0.0, 1.0)


@pytest.mark.parametrize(("name", "num_slopes"), [("kidiq", 2), ("mesquite", 7)])
@pytest.mark.slow
def test_a_laplace_t_from_zeros_reproduces_the_reference_means(key, data, name, num_slopes):
    observed, reference = (
        json.loads((data / "posteriordb" / f"{name}.{kind}.json").read_text())
        for kind in ("data", "reference")
    )
    logdensity = getattr(posteriors, f"{name}_logdensity")(observed)

    @jax.jit
    def run(key):
        proposal = jmc.laplace_proposal(logdensity, {"beta": np.zeros(num_slopes), "log_sigma": 0.0}, df=5)
        sample = jmc.importance_sample(key, logdensity, proposal, num_samples=20_000)
        return sample.expectation(lambda p: jnp.append(p["beta"], jnp.exp(p["log_sigma"])))

    estimate = jmc.check(run(key))
    mean, mcse = (np.array([entry[column] for entry in reference.values()]) for column in ("mean", "mcse"))
    assert np.all(np.abs(estimate.value - mean) < 4 * np.hypot(estimate.stderr, mcse))
    assert np.all(estimate.rne > 0.2)


@pytest.mark.slow
def test_laplace_finds_hard_peaks_and_flags_what_is_none():
    def with_unit_normal(logdensity):
        return lambda x: logdensity(x[0]) - x[1] ** 2 / 2

    gamma = with_unit_normal(lambda x: 9 * x - 3 * jnp.exp(x))
    # The log-density, the start, and the mode with its standard deviations or else the flag.
    cases = [
        (gamma, [40, 1], [[np.log(3), 0], [1 / 3, 1]]),
        (gamma, [-400, 1], [[np.log(3), 0], [1 / 3, 1]]),
        (lambda x: 1e6 + gamma(x), [-3, 1], [[np.log(3), 0], [1 / 3, 1]]),
        (
            lambda x: -((x[0] / 1e-5 - 100) ** 2 + (x[1] / 1e4 - 10) ** 2) / 2,
            [0, 0],
            [[1e-3, 1e5], [1e-5, 1e4]],
        ),
        (with_unit_normal(lambda x: -2 * jnp.log1p((x - 1e3) ** 2)), [0, 0], [[1e3, 0], [0.5, 1]]),
        (with_unit_normal(lambda x: 4 * jnp.log(x) - 1e3 * x), [5, 0], [[4e-3, 0], [2e-3, 1]]),
        (lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, [-1.2, 1], [[1, 1], [0.7071, 1.416]]),
        (with_unit_normal(lambda x: -((x**2 - 1) ** 2)), [0, 1], Status.NOT_A_PEAK),  # a saddle
        (lambda x: -((0.3 * x[0] + 0.7 * x[1] - 1) ** 2), [0, 0], Status.NOT_A_PEAK),
        (lambda x: -50 * (x[0] * x[1] - 1) ** 2, [2, 1], Status.NOT_A_PEAK),
        (with_unit_normal(lambda x: -(x**4)), [1, 1], Status.NOT_A_PEAK),
        (with_unit_normal(jax.nn.log_sigmoid), [0, 0], Status.NOT_A_PEAK),
        (with_unit_normal(lambda x: x), [0, 0], Status.NOT_CONVERGED),
        (
            with_unit_normal(lambda x: jnp.where(x > 0, -((x + 1) ** 2), -jnp.inf)),
            [1, 0],
            Status.NOT_CONVERGED,
        ),
        (with_unit_normal(jnp.log), [-1, 0], Status.INVALID_START),
    ]

    @jax.jit
    def fit(index, start):
        return jmc.laplace_proposal(lambda x: jax.lax.switch(index, [case[0] for case in cases], x), start)

    for index, (_, start, outcome) in enumerate(cases):
        proposal = fit(index, np.float32(start))
        if isinstance(outcome, Status):
            assert proposal.status & outcome, index
            assert outcome == Status.NOT_CONVERGED or np.all(np.isnan(proposal.loc))
        else:
            mode, deviations = np.array(outcome)
            # A normal at the peak of Rosenbrock's ridge leaves out its other arm, and so a third of E[y].
            status = Status.MISSED_MODE if start == [-1.2, 1] else 0
            assert proposal.status == status and np.all(np.abs(proposal.loc - mode) < 1e-3 * deviations), (
                index
            )
            np.testing.assert_allclose(np.sqrt(np.diag(proposal.scale_matrix)), deviations, rtol=2e-3)


@pytest.mark.slow
def test_refitting_reaches_a_distant_correlated_target_or_says_it_has_not(key):
    covariance = np.array([[1.0, 0.09], [0.09, 0.01]])

    def fit(distance):
        target, start = MultivariateNormal(jnp.array([distance, -2.0]), covariance), Normal(np.zeros(2), 1.0)
        return jmc.refit_proposal(key, target.log_prob, start, num_samples=4096, num_rounds=8, df=None)

    proposal = jax.jit(jax.vmap(fit))(np.array([6.0, 1e3, np.nan]))
    assert list(proposal.status) == [0, Status.NOT_CONVERGED, Status.NOT_FINITE]
    assert np.all(np.abs(proposal.loc[0] - np.array([6, -2])) < 4 * np.sqrt(np.diag(covariance) / 4096))
    np.testing.assert_allclose(proposal.scale_matrix[0], covariance, rtol=4 * np.sqrt(2.3 / 4096))


def test_a_defensive_mixture_bounds_the_weights():
    wide = Cauchy(0.0, 1.0)
    mixture = jmc.defensive_mixture(NORMAL, wide, 0.2)
    log_weights = jax.jit(lambda x: wide.log_prob(x) - mixture.log_prob(x))(np.linspace(-50, 50, 101))
    assert np.max(log_weights) == pytest.approx(np.log(5), abs=1e-5)


def test_fitting_minimises_the_variance_of_a_rare_event(key):
    fit = jmc.fit_proposal(
        key,
        NORMAL.log_prob,
        lambda log_rate: Exponential(jnp.exp(log_rate), loc=4.5),
        0.0,
        optax.adam(optax.cosine_decay_schedule(0.2, 200)),
        num_steps=200,
        num_samples=1024,
        fn=lambda z: z >= 4.5,
        self_normalize=False,
    )
    rates, y = np.linspace(4, 6, 201), np.linspace(0, 5, 5001)
    best = rates[np.argmin([np.trapezoid(np.exp(r * y - (4.5 + y) ** 2) / r, y) for r in rates])]
    assert np.exp(fit.params) == pytest.approx(best, abs=0.03) and fit.status == 0
    assert fit.efficiency[0] == pytest.approx(1 / (1 + 1.29882**2), rel=0.15) and fit.efficiency[-1] > 0.99


def test_fitting_with_a_line_search_minimises_the_self_normalised_variance(key):
    fit = jmc.fit_proposal(
        key,
        lambda x: -(x**2) / 2,
        lambda log_scale: Normal(0.0, jnp.exp(log_scale)),
        1.0,
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
        num_steps=20,
        num_samples=2**15,
        fn=lambda x: x + 5,
    )
    # The variance is s^4 / (2 s^2 - 1)^(3/2), which is least at s^2 = 2.
    assert np.exp(2 * fit.params) == pytest.approx(2, rel=0.05)


def fit(key, proposal_fn, optimizer):
    return jmc.fit_proposal(key, NORMAL.log_prob, proposal_fn, 0.0, optimizer, num_steps=2, num_samples=8)


@pytest.mark.parametrize(
    ("call", "error", "name"),
    [
        (lambda k: jmc.laplace_proposal(abs, 0.0, df=0), ValueError, "df"),
        (lambda k: jmc.laplace_proposal(abs, np.zeros(2)), ValueError, "logdensity_fn"),
        (lambda k: jmc.laplace_proposal(abs, {}), ValueError, "initial_position"),
        (lambda k: jmc.defensive_mixture(NORMAL, NORMAL, 1.5), ValueError, "share"),
        (lambda k: jmc.refit_proposal(k, abs, NORMAL, num_samples=10), ValueError, "num_samples"),
        (lambda k: fit(k, lambda loc: Normal(loc, 1.0), optax.adam), TypeError, "optimizer"),
        (lambda k: fit(k, lambda loc: Exponential(1.0, loc), optax.adam(0.1)), TypeError, "support"),
    ],
)
def test_bad_arguments_are_named(key, call, error, name):
    with pytest.raises(error, match=name):
        call(key)


def test_a_fit_that_never_met_the_target_gives_no_parameters(key):
    target, optimizer = Exponential(1.0, loc=50.0).log_prob, optax.sgd(0.1)
    fit = jmc.fit_proposal(key, target, lambda m: Normal(m, 1.0), 0.0, optimizer, num_steps=2, num_samples=64)
    assert fit.status == Status.ZERO_WEIGHTS and np.isnan(fit.params)


@pytest.mark.slow
@pytest.mark.heavy
def test_refitting_flags_a_mode_that_it_has_lost(key):
    def logdensity(x, weight):
        return jnp.logaddexp(jnp.log(weight) - 2 * jnp.sum((x + 5) ** 2), -2 * jnp.sum((x - 5) ** 2))

    def run(key, weight):
        start = Normal(jnp.zeros(10), 10.0)
        return jmc.refit_proposal(
            key, lambda x: logdensity(x, weight), start, num_samples=2000, num_rounds=12
        )

    for weight, status in [(3 / 7, Status.NOT_CONVERGED), (0.0, 0)]:
        assert np.all(jmc.replicate(lambda key, weight=weight: run(key, weight), key, 10).status == status)


@pytest.mark.slow
def test_a_density_with_only_a_reverse_rule(key):
    @jax.custom_vjp
    def solved(x):
        return jnp.exp(x)

    solved.defvjp(lambda x: (solved(x),) * 2, lambda y, change: (y * change,))
    scales = np.array([1e-3, 50.0])
    fit = jmc.laplace_proposal(lambda x: jnp.sum(9 * x / scales - 3 * solved(x / scales)), np.zeros(2))
    assert fit.status == 0
    np.testing.assert_allclose(
        [fit.loc / scales, np.diag(fit.scale_matrix) / scales**2], [[np.log(3)] * 2, [1 / 9] * 2], rtol=1e-3
    )
    mean = jmc.adaptive_rejection_sample(key, lambda x: 9 * x - 3 * solved(x), num_samples=2000).expectation(
        jnp.exp
    )
    assert mean.status == 0 and abs(mean.value - 3) < 4 * mean.stderr


def test_a_flags_message_is_that_of_the_method(key):
    with pytest.raises(jmc.SamplingError, match="float32 is too coarse"):
        jmc.check(jmc.laplace_proposal(lambda x: -(x[0] ** 2), np.ones(2)))
