import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

import jmc
from jmc import Status, WeightedSample, backend
from jmc.distributions import Normal
from jmc.particles.resampling import resample_indices
from jmc.streaming.blocks import Blocks

N = 4096
RNG = np.random.default_rng(0)
X, EXPONENTIAL = np.float32(RNG.normal(size=N)), np.float32(RNG.exponential(size=N))
# On a grid of 2^-10, log-weights can be shifted by thousands without rounding.
MILD = np.round(-((X - 1) ** 2) / 2 * 1024) / 1024
PARETO = np.float32(-np.log((RNG.permutation(N) + 0.5) / N))


def with_entry(value):
    return np.where(np.arange(N) == 7, value, MILD)


ROWS = {
    "mild": (MILD, Status.OK),
    "shifted up": (MILD + 1000, Status.OK),
    "shifted down": (MILD - 1000, Status.OK),
    "untied": (-((X - 1) ** 2) / 2, Status.OK),
    "equal": (0 * X + 3, Status.OK),
    "equal but for rounding": (1e-6 * np.exp(EXPONENTIAL), Status.OK),
    "two levels": (np.where(X > 2, 2.0, 0.0), Status.OK),
    "narrow peak": (-500 * X**2, Status.OK),
    "half zero": (np.where(X > 0, 0.0, -np.inf), Status.OK),
    "shape 0.62": (0.62 * PARETO, Status.HEAVY_TAILS),
    "shape 0.8": (0.8 * PARETO, Status.HEAVY_TAILS),
    "one dominates": (with_entry(30.0), Status.LOW_ESS),
    "NaN": (with_entry(np.nan), Status.NOT_FINITE),
    "infinite": (with_entry(np.inf), Status.NOT_FINITE),
    "all zero": (0 * X - np.inf, Status.ZERO_WEIGHTS),
}
ROW = {name: index for index, name in enumerate(ROWS)}
LOG_WEIGHTS = np.float32([row for row, _ in ROWS.values()])
INVALID = slice(ROW["NaN"], None)


@pytest.fixture(scope="module")
def runs():
    """One sample for each row, as `vmap` would give them."""
    return jax.jit(jax.vmap(lambda log_weights: WeightedSample(X, log_weights)))(LOG_WEIGHTS)


def normalised(log_weights):
    weights = np.exp(np.float64(log_weights) - log_weights.max())
    return weights / weights.sum()


def test_weights_earn_their_flags(runs):
    for (name, (_, bit)), status in zip(ROWS.items(), np.asarray(runs.status), strict=True):
        assert status & bit if bit else status == 0, name


def test_estimates_match_their_formulas(runs):
    estimate, evidence = runs.expectation(lambda x: 100 + x), runs.log_evidence
    ess, variance = runs.ess, runs.weight_variance
    for row in range(ROW["one dominates"]):
        w = normalised(LOG_WEIGHTS[row])
        deviations = X - w @ X
        stderr = np.sqrt(w**2 @ deviations**2)
        expected = [100 + w @ X, stderr, w @ deviations**2 / stderr**2, 1 / (w @ w), 1 / (w @ w)]
        actual = [
            estimate.value[row],
            estimate.stderr[row],
            estimate.ess[row],
            ess[row],
            N / (1 + variance[row]),
        ]
        np.testing.assert_allclose(actual, expected, rtol=1e-4)
        log_mean = np.logaddexp.reduce(np.float64(LOG_WEIGHTS[row])) - np.log(N)
        assert evidence.value[row] == pytest.approx(log_mean, rel=1e-6, abs=1e-6)
        assert evidence.stderr[row] == pytest.approx(w.std(ddof=1) * np.sqrt(N), rel=1e-4, abs=1e-7)
    assert np.all(np.isnan(estimate.value[INVALID])) and np.all(np.isnan(evidence.value[INVALID]))
    assert np.all(estimate.status[: ROW["shape 0.62"]] == 0) and np.all(estimate.status[ROW["shape 0.62"] :])


def psislw(log_weights):
    import arviz

    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_weights)
    from arviz_stats.base import array_stats  # from ArviZ 1.0 on; it negates its input

    return array_stats.psislw(-log_weights)


def test_pareto_k_and_smoothing_agree_with_arviz(runs):
    smoothed, shapes = runs.smooth(), np.asarray(runs.pareto_k)
    rows = [ROW[name] for name in ("untied", "shape 0.62", "shape 0.8")]
    log_weights, expected = psislw(np.float64(LOG_WEIGHTS[rows]))
    np.testing.assert_allclose(shapes[rows], expected, atol=2e-4)
    weights = np.asarray(smoothed.weights)
    np.testing.assert_allclose(weights[rows], np.exp(log_weights), rtol=1e-3)
    np.testing.assert_allclose(weights[1:3], weights[[0, 0]], rtol=2e-4)
    assert shapes[0] == shapes[1] == shapes[2] and shapes[ROW["equal"]] == -np.inf
    assert np.all(np.isnan(shapes[INVALID]))
    np.testing.assert_array_equal(smoothed.pareto_k, shapes)
    assert smoothed.status[ROW["shape 0.62"]] == 0 and smoothed.status[ROW["shape 0.8"]] & Status.HEAVY_TAILS


def test_quantiles_invert_the_weighted_cdf(runs):
    levels = [0.0, 0.1003, 0.5003, 1.0]
    quantiles = runs.quantile(levels, lambda x: {"both": jnp.stack([x, -x])})["both"]
    for row in (ROW["mild"], ROW["half zero"]):
        weights = normalised(LOG_WEIGHTS[row])
        kept, weights = X[weights > 0], weights[weights > 0]
        expected = np.quantile(np.stack([kept, -kept], 1), levels, 0, weights=weights, method="inverted_cdf")
        np.testing.assert_array_equal(quantiles[row, :3], expected[:3])
        assert quantiles[row, 3, 0] == kept.max()
    assert np.all(np.isnan(quantiles[INVALID]))


@pytest.mark.parametrize("method", ["systematic", "stratified", "residual", "multinomial"])
def test_resampling_is_unbiased_with_the_variance_of_its_method(key, method):
    expected = np.array([0.0, 0.3, 2.4, 0.0, 0.9, 3.4, 0.0])
    variance = {
        "systematic": [0, 0.21, 0.24, 0, 0.09, 0.24, 0],
        "stratified": [0, 0.21, 0.42, 0, 0.45, 0.24, 0],
        "residual": expected % 1 * (1 - expected % 1 / 2),
        "multinomial": expected * (1 - expected / 7),
    }[method]
    with np.errstate(divide="ignore"):
        rows = np.float32(
            [np.log(expected)] * 20_000 + [[0.0] * 6 + [x] for x in (np.nan, np.inf)] + [[-np.inf] * 7]
        )
    runs = jax.jit(jax.vmap(lambda log_weights: WeightedSample(np.arange(7), log_weights)))(rows)
    draws, counts = map(np.asarray, runs.resample(key, 7, method, return_counts=True))
    assert np.all(draws[-3:] == -1) and np.all(counts[-3:] == 0)
    np.testing.assert_array_equal(counts[:-3], (draws[:-3, :, None] == np.arange(7)).sum(axis=1))
    assert np.all(np.abs(counts[:-3].mean(axis=0) - expected) <= 4 * np.sqrt(np.divide(variance, 20_000)))
    np.testing.assert_allclose(counts[:-3].var(axis=0), variance, rtol=0.08)


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
@pytest.mark.slow
def test_millions_of_zero_weights_are_never_resampled(key, platform, trace_for):
    trace_for(platform)
    size = 7_000_000
    log_weights = np.where(np.arange(size) < 5_000_000, np.resize(MILD, size), -np.inf).astype("float32")
    indices = jax.jit(lambda w: resample_indices(key, w, size, "systematic"))(log_weights)
    counts = np.bincount(indices, minlength=size)
    assert not counts[5_000_000:].any()
    assert np.sum(np.abs(counts - size * normalised(log_weights)) > 1.001) <= 2


def test_reweighted_chains_have_errors_that_allow_for_autocorrelation():
    chains = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], RNG.normal(size=(4, 10_000)))

    @jax.jit
    def estimates(draws):
        samples = (WeightedSample(draws, 0 * draws, num_chains=c, status=Status.NOT_MIXED) for c in (None, 4))
        return [sample.reweight(lambda x: 0.1 * x).expectation(lambda x: x).stderr for sample in samples]

    independent, correlated = estimates(chains.ravel())
    assert correlated / independent == pytest.approx(np.sqrt(19), rel=0.15)


def test_inherited_flags_are_passed_on():
    sample = WeightedSample(X[:8], 0 * X[:8], status=Status.NOT_MIXED)
    assert sample.expectation(abs).status == Status.NOT_MIXED


@pytest.mark.slow
@pytest.mark.parametrize("self_normalize", [True, False])
def test_streaming_equals_the_formula_on_the_same_draws(key, self_normalize, monkeypatch):
    monkeypatch.setattr(backend, "block_elements", lambda: 256)
    target, proposal, n = Normal(0.0, 1.0), Normal(6.0, 3.0), 10_001

    def fn(x):  # the second has a mean near 1e-22, and squares that underflow
        return jnp.stack([x, x > 9.7])

    estimate = jmc.importance_expectation(
        key, fn, target.log_prob, proposal, num_samples=n, self_normalize=self_normalize
    )
    blocks = Blocks.of(n, 128)
    x = jax.vmap(lambda i: proposal.sample(jax.random.fold_in(key, i), (blocks.size,)))(
        np.arange(blocks.count)
    )
    x = np.float64(x).ravel()[:n]
    w, h = 3 * np.exp((x - 6) ** 2 / 18 - x**2 / 2), np.stack([x, x > 9.7])
    value = h @ w / (w.sum() if self_normalize else n)
    terms = w * (h - value[:, None]) / w.mean() if self_normalize else w * h
    np.testing.assert_allclose(estimate.value, value, rtol=1e-4)
    np.testing.assert_allclose(estimate.stderr, terms.std(axis=1) / np.sqrt(n), rtol=2e-4)
    assert estimate.status == 0


def test_a_missed_event_and_a_missed_target_are_flagged(key):
    def run(threshold, edge):
        def logdensity(x):
            return jnp.where(x > edge, -(x**2) / 2, -jnp.inf)

        return [
            jmc.importance_expectation(
                key,
                lambda x: x > threshold,
                logdensity,
                Normal(0.0, 1.0),
                num_samples=16,
                self_normalize=choice,
            )
            for choice in (True, False)
        ]

    for estimate in jax.jit(jax.vmap(run))(np.array([9.0, 0.0]), np.array([-9.0, 9.0])):
        assert list(estimate.status) == [Status.NO_VARIATION, Status.ZERO_WEIGHTS]
        assert estimate.value[0] == 0 and np.isnan(estimate.value[1]) and np.all(np.isnan(estimate.stderr))


@pytest.mark.parametrize(
    ("call", "error", "name"),
    [
        (lambda k: WeightedSample(X, MILD[:5]), ValueError, "samples"),
        (lambda k: WeightedSample(X, MILD[None]), ValueError, "log_weights"),
        (lambda k: WeightedSample(X, MILD, num_chains=3), ValueError, "num_chains"),
        (lambda k: WeightedSample(X, MILD).quantile(50), ValueError, "q must"),
        (lambda k: WeightedSample(X, MILD).resample(k, 5, "best"), ValueError, "method"),
        (lambda k: WeightedSample(X, MILD).reweight(lambda x: jnp.ones(2)), ValueError, "log_ratio_fn"),
        (
            lambda k: jmc.importance_sample(k, Normal(0, 1), Normal(0, 1), num_samples=5),
            TypeError,
            "logdensity_fn",
        ),
        (lambda k: jmc.importance_sample(k, abs, abs, num_samples=5), TypeError, "proposal"),
        (lambda k: jmc.diagnostics.pareto_k(1.0), ValueError, "log_weights"),
    ],
)
def test_bad_arguments_are_named(key, call, error, name):
    with pytest.raises(error, match=name):
        call(key)


@pytest.mark.parametrize("size", [2, 10, 29])
def test_a_few_draws_are_flagged_however_alike_their_weights_unless_those_are_equal(size):
    draws = jnp.linspace(0.0, 1.0, size)
    assert WeightedSample(draws, 0.1 * draws).expectation(jnp.sin).status == Status.LOW_ESS
    assert WeightedSample(draws, jnp.full(size, 7.0)).expectation(jnp.sin).status == 0


@pytest.mark.slow
def test_rounding_in_the_density_widens_the_evidences_error_and_is_then_flagged(key):
    @jax.jit
    def evidence(counts):
        logdensity = lambda rate: jax.scipy.stats.poisson.logpmf(counts, rate).sum()  # noqa: E731
        proposal = jmc.distributions.StudentT(5.0, counts.mean(), jnp.sqrt(counts.mean() / 50))
        return jmc.importance_sample(key, logdensity, proposal, num_samples=5000).log_evidence

    counts = np.random.default_rng(0).poisson(5000, 50).astype(float)
    total = counts.sum() + 1
    answer = special.gammaln(total) - total * np.log(50) - special.gammaln(counts + 1).sum()
    found = evidence(counts)
    assert found.status == 0 and abs(found.value - answer) < 3 * found.stderr < 0.5
    assert evidence(counts + 200_000).status == Status.INACCURATE
