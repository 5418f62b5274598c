import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jmc
from jmc import Status, backend
from jmc.distributions import Normal, Poisson, Uniform
from jmc.integration import designs, sobol
from jmc.streaming.blocks import Blocks, stream
from jmc.streaming.moments import RunningMoments

NORMAL, UNIT = Normal(0.0, 1.0), Uniform(0.0, 1.0)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(backend, "block_elements", lambda: 2**11)


def is_near(estimate, answer):
    return np.all(np.abs(estimate.value - np.asarray(answer)) < 4 * estimate.stderr)


def test_hard_integrands_keep_their_errors_and_earn_their_flags(key, small_blocks):
    n = 100_003

    def run(offset, scale, threshold, power):
        def fn(u):
            return {"x": offset + scale * jnp.where(u < threshold, u**power, 0.0)}

        with jax.numpy_rank_promotion("raise"):
            return jmc.expectation(key, fn, UNIT, num_samples=n)

    rows = [
        (1e4, 1.0, 1.0, 1.0, Status.OK),
        (0.0, 1e-30, 1.0, 1.0, Status.OK),  # whose squares underflow
        (0.0, 1e30, 1.0, 1.0, Status.OK),  # and overflow
        (0.0, 1.0, 1e-3, 0.0, Status.OK),  # a hundred hits are not a heavy tail
        (0.0, 1.0, 1e-12, 0.0, Status.NO_VARIATION),
        (0.1, 0.0, 1.0, 1.0, Status.NO_VARIATION),
        (0.0, 1.0, 3e-5, 0.0, Status.LOW_ESS),
        (0.0, 1.0, 1.0, -0.8, Status.HEAVY_TAILS),
        (0.0, np.inf, 1e-3, 1.0, Status.NOT_FINITE),
    ]
    offset, scale, threshold, power, flags = np.array(rows, float).T
    result = jax.vmap(run)(offset, scale, threshold, power)
    value, stderr = np.float64(result.value["x"]), np.float64(result.stderr["x"])
    assert all(
        status & int(bit) if bit else status == 0 for status, bit in zip(result.status, flags, strict=True)
    )
    assert np.all(result.num_samples == n)
    np.testing.assert_allclose(stderr[:3], scale[:3] / math.sqrt(12 * n), rtol=0.01)
    assert np.all(np.abs(value[:4] - [1e4 + 0.5, 0.5e-30, 0.5e30, 1e-3]) < 4 * stderr[:4])
    np.testing.assert_allclose(result.rne["x"][:4], 1, rtol=1e-4)
    assert value[4] == 0 and np.isnan(stderr[4])
    assert value[5] == np.float32(0.1) and stderr[5] < 1e-12 and np.isnan(value[8])


def test_the_moments_of_ten_billion_values_stays_right_in_float32():
    size, num_blocks = 64, 150_000
    pattern = np.float32(1e4 + np.random.default_rng(0).normal(size=(2, 1, size)))
    # Each value stands for a thousand, and the second half of the stream differs from the first.
    log_weights = jnp.full(size, math.log(1000.0))
    moments = jax.jit(
        lambda: stream(
            lambda i: RunningMoments.of(jnp.asarray(pattern)[i // (num_blocks // 2)], log_weights), num_blocks
        )
    )()
    assert moments.weight == size * num_blocks
    assert (
        abs(np.float64(moments.means.high) + np.float64(moments.means.low) - np.float64(pattern).mean())
        < 1e-5
    )
    np.testing.assert_allclose(moments.deviation, np.float64(pattern).std(), rtol=1e-5)


def test_counts_beyond_two_to_the_31_do_not_wrap(key):
    program = jax.jit(lambda: jmc.expectation(key, abs, NORMAL, num_samples=10**10).num_samples)
    assert program() == 1e10


@pytest.mark.parametrize("total", [1, 31, 1001, 2**17, 2**17 + 1, 10**9, 10**9 + 7])
def test_blocks_cover_the_total_with_little_padding(total):
    blocks = Blocks.of(total, 2**17)
    assert blocks.size <= 2**17 and 0 <= blocks.count * blocks.size - total < max(4, total / 1000)
    assert (blocks.count - 1) * blocks.size < total


def test_an_invalid_discrete_distribution_is_not_taken_for_draws_of_minus_one(key):
    run = jax.jit(lambda rate: jmc.expectation(key, lambda k: k > 1, Poisson(rate), num_samples=16).value)
    assert np.isnan(run(np.nan)) and 0 < run(2.0) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "least_rne"),
    [
        ({"method": "antithetic"}, 29),  # exactly 30.9
        ({"method": "stratified"}, 5e4),
        ({"method": "sobol"}, 2e4),
        ({"control": (lambda u: (u, 2 * u, 1.0), (0.5, 1.0, 1.0))}, 58),  # exactly 61.4, with two to spare
    ],
    ids=["antithetic", "stratified", "sobol", "control"],
)
def test_variance_reductions_gain_what_they_claim(key, small_blocks, options, least_rne):
    def run(key):
        estimate = jmc.expectation(key, jnp.exp, UNIT, num_samples=16 * 301, **options)
        return estimate.value, estimate.stderr, estimate.rne

    value, stderr, rne = map(np.float64, jmc.replicate(run, key, 400))
    scatter = np.sqrt(np.mean((value - (math.e - 1)) ** 2))
    assert abs(value.mean() - (math.e - 1)) < 4 * scatter / 20
    assert scatter == pytest.approx(np.sqrt(np.mean(stderr**2)), rel=4 / math.sqrt(800))
    assert np.median(rne) > least_rne


def test_sobol_points_are_scipys_and_scrambling_keeps_them_a_net(key):
    expected = qmc.Sobol(6, scramble=False).random(64)
    directions = sobol._directions(6, 6)
    points = [np.bitwise_xor.reduce(directions[[i >> bit & 1 == 1 for bit in range(6)]]) for i in range(64)]
    assert sorted(map(tuple, np.array(points) / 2**32)) == sorted(map(tuple, expected))

    words = np.asarray(jax.jit(lambda: sobol.sobol_words(key, jnp.arange(256, dtype="uint32"), 256, 3, 2))())
    for bits in range(9):
        cells = (np.uint64(words[0]) >> (32 - bits) << (8 - bits)) + (np.uint64(words[1]) >> (24 + bits))
        assert np.all(np.sort(cells) == np.arange(256))
    assert len(np.unique(words[:, :, 0])) == 6


def test_a_latin_hypercube_fills_every_stratum_in_unrelated_orders(key):
    patch = designs.Patch(
        key, jax.random.fold_in(key, 1), jnp.arange(1000, dtype="uint32"), 1000, 16, 3, "float32"
    )
    u = np.asarray(jax.jit(lambda: designs.stratified(patch))())
    assert np.all(np.abs(np.sort(u) * 1000 - np.arange(1000) - 0.5) <= 0.501)
    assert np.mean([np.corrcoef(u[0, i], u[1, i])[0, 1] ** 2 for i in range(16)]) < 3 / 1000


def test_integrate_handles_every_kind_of_limit(key):
    low, high = [-np.inf, 1.0, -np.inf, 1.0], [np.inf, np.inf, 0.0, 2.0]

    def fn(x):  # singular at a limit of the last coordinate
        return -jnp.exp(-(x[0] ** 2) - x[1] + x[2]) * jnp.log(x[3] - 1)

    estimate = jmc.integrate(key, fn, low, high, num_samples=2**16, method="sobol")
    assert is_near(estimate, math.sqrt(math.pi) / math.e) and estimate.status == 0 and estimate.rne > 3
    assert estimate.df == 15


def test_midpoint_has_its_textbook_error(small_blocks):
    value = jmc.midpoint(lambda x: {"a": 3 * x[0] ** 2 * x[1] * x[2]}, 0, [2, 1, 1], num_cells=11)
    assert value["a"] == pytest.approx((8 - 2 / 11**2) / 4, rel=1e-6)


def test_the_running_estimate_follows_one_stream(key, small_blocks):
    path = jmc.running_expectation(key, jnp.exp, UNIT, num_samples=50_001, num_points=300)
    counts, sums = np.asarray(path.num_samples), np.float64(path.value) * np.asarray(path.num_samples)
    assert counts[0] == 32 and counts[-1] == 50_001 and path.status == 0 and is_near(path, math.e - 1)
    added = np.diff(sums) / np.diff(counts)
    assert np.all((added > 1) & (added < math.e))
    np.testing.assert_allclose(path.stderr[-100:], 0.491971 / np.sqrt(counts[-100:]), rtol=0.03)


def test_expectation_until_stops_at_the_request_or_the_budget(key):
    def run(stderr, chance):
        return jmc.expectation_until(key, lambda u: u < chance, UNIT, stderr=stderr, max_samples=10**6 + 1)

    result = jax.vmap(run)(np.array([1e-3, 1e-5, 1e-2, 1e-2]), np.array([0.5, 0.5, 1e-4, np.nan]))
    assert 250_000 <= result.num_samples[0] < 255_000 and result.stderr[0] <= 1e-3
    assert result.num_samples[1] == 10**6 + 1
    assert result.value[2] * result.num_samples[2] >= 10, "it stopped on too few hits"
    assert (
        list(result.status[:3]) == [0, Status.BUDGET_EXHAUSTED, 0] and result.status[3] & Status.NO_VARIATION
    )
    assert np.all(np.abs(result.value[:3] - np.array([0.5, 0.5, 1e-4])) < 4 * result.stderr[:3])


@pytest.mark.parametrize(
    ("call", "error", "name"),
    [
        (lambda k: jmc.expectation(k, abs, NORMAL, num_samples=0), ValueError, "num_samples"),
        (lambda k: jmc.expectation(k, abs, NORMAL, num_samples=8, method="sobol"), ValueError, "num_samples"),
        (lambda k: jmc.expectation(k, abs, NORMAL, num_samples=8, method="latin"), ValueError, "method"),
        (lambda k: jmc.expectation(k, abs, NORMAL, num_samples=8, gradient="exact"), ValueError, "gradient"),
        (lambda k: jmc.expectation(k, abs, NORMAL, num_samples=8, control=abs), TypeError, "control"),
        (
            lambda k: jmc.expectation(k, abs, NORMAL, num_samples=8, control=(abs, [1, 2])),
            ValueError,
            "control",
        ),
        (lambda k: jmc.expectation(k, NORMAL, abs, num_samples=8), TypeError, "fn"),
        (lambda k: jmc.expectation(k, lambda x: None, NORMAL, num_samples=8), ValueError, "fn"),
        (lambda k: jmc.integrate(k, abs, 1.0, 1.0, num_samples=8), ValueError, "low"),
        (lambda k: jmc.integrate(k, abs, [0, 0], [1, 1, 1], num_samples=8), ValueError, "low"),
        (lambda k: jmc.midpoint(jnp.sum, np.zeros(10), 1.0, num_cells=100), ValueError, "num_cells"),
        (lambda k: jmc.expectation_until(k, abs, NORMAL, stderr=0.0, max_samples=8), ValueError, "stderr"),
        (
            lambda k: jmc.rao_blackwell(
                k, abs, NORMAL, num_samples=8, conditional_variance_fn=lambda x: (x, x)
            ),
            ValueError,
            "conditional_variance_fn",
        ),
    ],
)
def test_bad_arguments_are_named(key, call, error, name):
    with pytest.raises(error, match=name):
        call(key)


def test_one_antithetic_pair_has_no_error_bar_and_is_flagged(key):
    estimate = jmc.expectation(key, jnp.exp, jmc.distributions.Normal(), num_samples=2, method="antithetic")
    assert estimate.status == jmc.Status.LOW_ESS and np.isfinite(estimate.value)


def test_a_control_that_matches_every_draw_leaves_the_error_unknown(key):
    def stock(z):
        return 100 * jnp.exp(0.2 * z - 0.02)

    def call(strike):
        return jmc.expectation(
            key,
            lambda z: jnp.maximum(stock(z) - strike, 0),
            jmc.distributions.Normal(),
            num_samples=2000,
            control=(stock, 100.0),
        )

    assert jax.vmap(call)(jnp.array([35.0, 90.0])).status.tolist() == [jmc.Status.NO_VARIATION, 0]
