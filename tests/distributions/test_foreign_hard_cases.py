"""Methods on other libraries' distributions whose own methods would mislead them."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from scipy import special, stats
from tensorflow_probability.substrates import jax as tfp

import jmc
from jmc import distributions as d
from jmc.autodiff.closure import differentiable_inputs
from jmc.distributions import adapter
from tests.distributions.quick import quick_jit

tfd, tfb, transforms = tfp.distributions, tfp.bijectors, npd.transforms
pytestmark = pytest.mark.filterwarnings(
    "ignore:Out-of-support", "ignore:shape requires", "ignore:Explicitly requested"
)
KEY = jax.random.key(0)
PAIR = np.float32([0, 10])


def assert_covers(estimate, exact):
    assert np.all(estimate.status == 0)
    assert np.all(abs(estimate.value - exact) <= 4 * estimate.stderr)


@pytest.mark.slow
def test_a_rare_sum_of_dice():
    dice = npd.DiscreteUniform(1, 6).expand((10,))
    estimate = jmc.rare_event(KEY, jnp.sum, dice, threshold=45, num_samples=4096)
    masses = (np.polynomial.Polynomial([0, *[1 / 6] * 6]) ** 10).coef
    assert_covers(estimate, masses[45:].sum())
    assert np.unique(estimate.draws.samples).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_a_rare_count_of_coins():
    coins = distrax.Bernoulli(probs=jnp.full(10, 0.3))
    estimate = jmc.rare_event(KEY, jnp.sum, coins, threshold=8, num_samples=4096)
    assert_covers(estimate, stats.binom.sf(7, 10, 0.3))
    assert np.unique(estimate.draws.samples).tolist() == [0, 1]


def test_counts_stored_as_floats_get_no_hamiltonian_moves():
    prior = d.Joint({"count": tfd.Poisson(10.0), "x": d.Normal()})
    with pytest.raises(TypeError, match="whole numbers"):
        jmc.smc(KEY, lambda x: -0.5 * (x["count"] - 12) ** 2, prior, num_particles=64)


@pytest.mark.slow
def test_counts_stored_as_floats_stay_whole_under_a_users_moves():
    def step(key, x):
        return {"count": x["count"] + jax.random.randint(key, (), -4, 5) / 2}  # half of them are not whole

    sample = jmc.smc(
        KEY,
        lambda x: -0.5 * (x["count"] - 12) ** 2,
        d.Joint({"count": tfd.Poisson(10.0)}),
        num_particles=1024,
        kernel_fn=lambda logdensity: jmc.mcmc.metropolis(logdensity, step),
    )
    counts = np.arange(60)
    assert np.all(sample.samples["count"] % 1 == 0)
    assert_covers(
        sample.log_evidence, special.logsumexp(stats.poisson.logpmf(counts, 10) - (counts - 12) ** 2 / 2)
    )


@pytest.mark.parametrize("method", ["sobol", "stratified"])
def test_points_for_copies_of_a_batch(method):
    dist = tfd.Sample(tfd.Normal(PAIR, 1.0), 2)
    estimate = jmc.expectation(KEY, lambda x: x, dist, num_samples=1024, method=method)
    np.testing.assert_allclose(estimate.value, [[0, 0], [10, 10]], atol=4 / 32)  # four errors of plain draws


def scaled_uniform(t):
    return npd.TransformedDistribution(npd.Uniform(0.0, 1.0), transforms.AffineTransform(0.0, t))


# Each with the derivative of P(X > 1) at t = 2.
MOVING = {
    "NumPyro's scaled uniform": (scaled_uniform, 0.25),
    "distrax's scaled uniform": (
        lambda t: distrax.Transformed(distrax.Uniform(0.0, 1.0), distrax.ScalarAffine(0.0, t)),
        0.25,
    ),
    "TFP's shifted exponential": (lambda t: tfb.Shift(t - 2)(tfd.Exponential(1.0)), np.exp(-1)),
    "distrax's mixture of uniforms": (
        lambda t: distrax.MixtureSameFamily(
            distrax.Categorical(logits=jnp.zeros(2)), distrax.Uniform(0.0, t * jnp.array([1.0, 2.0]))
        ),
        0.1875,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOVING)
def test_the_derivative_as_a_bound_moves(name):
    build, exact = MOVING[name]

    def slope(key):
        return jax.grad(lambda t: jmc.expectation(key, lambda x: x > 1, build(t), num_samples=20_000).value)(
            2.0
        )

    slopes = np.array(list(map(jax.jit(slope), jax.random.split(KEY, 16))))
    assert abs(slopes.mean() - exact) < 4 * stats.sem(slopes) < 0.1 * exact


def has_moving_edge(build):
    answers = []

    def trace(t):
        dist = build(t)
        answers.append(bool(differentiable_inputs(lambda: adapter.edges(dist))[1]))

    jax.eval_shape(trace, 2.0)
    return answers[0]


def coupled(t, inner):
    layer = distrax.MaskedCoupling(np.array([True, False]), lambda x: t * x, inner)
    return distrax.Transformed(distrax.MultivariateNormalDiag(PAIR), layer)


def test_a_support_moves_only_with_the_parameters_that_can_move_it():
    fixed = [
        lambda t: tfb.Sigmoid()(tfb.Shift(t)(tfb.Scale(t)(tfd.Normal(t, t)))),
        lambda t: tfb.Scale(t)(tfd.Gamma(t, t)),
        lambda t: npd.TransformedDistribution(
            npd.Normal(t), [transforms.AffineTransform(t, t), transforms.ExpTransform()]
        ),
        lambda t: distrax.Transformed(distrax.Normal(t, t), distrax.Chain([tfb.Exp(), distrax.Shift(t)])),
        lambda t: distrax.MixtureOfTwo(1 / t, distrax.Normal(t, t), distrax.Gamma(t, t)),
        lambda t: d.Mixture([1.0, t], [d.Normal(t), tfb.Scale(t)(tfd.Exponential(t))]),
        lambda t: d.Joint([tfd.Categorical(t * PAIR), tfd.Sample(tfd.Beta(t, t), 2)]),
        lambda t: coupled(t, distrax.Shift),
    ]
    moving = [
        *(build for build, _ in MOVING.values()),
        lambda t: tfb.Sigmoid(low=0.0, high=t)(tfd.Normal(0.0, 1.0)),
        lambda t: tfb.Shift(t)(tfb.Exp()(tfd.Normal(0.0, 1.0))),
        lambda t: distrax.ClippedNormal(0.0, 1.0, -1.0, t),
        lambda t: d.Joint([d.Normal(), scaled_uniform(t)]),
        lambda t: coupled(t, lambda shift: distrax.Chain([distrax.Shift(shift), distrax.Tanh()])),
    ]
    assert list(map(has_moving_edge, fixed)) == [False] * len(fixed)
    assert list(map(has_moving_edge, moving)) == [True] * len(moving)


@pytest.mark.slow
def test_discreteness_is_seen_through_wrappers():
    count, counts = tfd.Poisson(3.0), tfd.Poisson(PAIR + 1)
    whole = [
        tfd.Sample(count, 2),
        tfd.Independent(counts, 1),
        tfd.MixtureSameFamily(tfd.Categorical(PAIR), counts),
        tfb.Shift(1.0)(count),
        d.Mixture([1.0, 1.0], [count, count]),
        d.Joint([count, d.Poisson(1.0)]),
        d.Truncated(count, 1),
    ]
    assert all(map(adapter.is_discrete, whole)) and not any(map(adapter.is_reparameterized, whole))
    assert not any(map(adapter.is_discrete, [tfb.Scale(0.5)(count), tfd.Empirical(PAIR + 0.5)]))
    assert adapter.whole_leaves(tfd.JointDistributionNamed({"x": tfd.Normal(0.0, 1.0), "n": count})) == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("build", "points", "densities"),
    [
        (lambda: scaled_uniform(-2.0), [-3, -1, 1], [0, 0.5, 0]),
        (lambda: tfb.Shift(1.0)(tfd.Exponential(1.0)), [0, 2], [0, np.exp(-1)]),
        (lambda: tfd.Poisson(1.0), [-1, 0.5, 1], [0, 0, np.exp(-1)]),
        (lambda: tfd.OneHotCategorical(probs=[0.2, 0.8]), [[1, 1], [0, 1]], [0, 0.8]),
        (
            lambda: tfd.Sample(tfd.Uniform(PAIR, PAIR + 1), 2),
            [[[0.5] * 2, [10.5] * 2], [[0.5, 10.5]] * 2],
            [1, 0],
        ),
        (
            lambda: tfd.Mixture(tfd.Categorical([0.0, 0.0]), [tfd.Exponential(1.0), tfd.Uniform(-2.0, 0.0)]),
            [-3, -1, 1],
            [0, 0.25, np.exp(-1) / 2],
        ),
        (
            lambda: distrax.Transformed(distrax.Bernoulli(probs=0.3), distrax.ScalarAffine(-1.0, 2.0)),
            [-1, 0, 1, 3],
            [0.7, 0, 0.3, 0],
        ),
        (
            lambda: npd.TransformedDistribution(npd.Uniform(0.0, 4.0), transforms.PowerTransform(0.5)),
            [-1, 1],
            [0, 0.5],
        ),
        (
            lambda: tfd.JointDistributionSequential([tfd.Exponential(1.0), lambda x: tfd.Uniform(0.0, x)]),
            [[-1, -0.5], [1, 2], [1, 0.5]],
            [0, 0, np.exp(-1)],
        ),
    ],
)
def test_the_density_inside_and_outside_the_support(build, points, densities):
    dist = build()

    def log_density(x):
        return adapter.log_density(dist, list(x) if isinstance(dist, tfd.JointDistribution) else x)

    np.testing.assert_allclose(
        np.exp(quick_jit(jax.vmap(log_density))(np.float32(points))), densities, rtol=1e-5
    )


def test_uniforms_go_through_a_map_that_mixes_coordinates():
    dist = tfb.ScaleMatvecTriL(np.float32([[1, 0], [2, -1]]))(tfd.Sample(tfd.Uniform(0.0, 1.0), 2))
    np.testing.assert_allclose(adapter.from_uniforms(dist, jnp.array([0.5, 0.25])), [0.5, 0.75])


def test_a_mixture_whose_components_have_other_supports_can_be_truncated():
    parts = [npd.Exponential(1.0), npd.Uniform(-2.0, 0.0)]
    mixture = npd.MixtureGeneral(npd.Categorical(jnp.ones(2) / 2), parts, support=npd.constraints.real)
    assert quick_jit(lambda: d.Truncated(mixture, -1.0).cdf(0.0))() == pytest.approx(1 / 3)


def test_the_moves_for_a_transformed_prior_know_its_bounds():
    interval = jmc.supports.sets.of_distribution(tfb.Shift(1.0)(tfb.Scale(-2.0)(tfd.Exponential(1.0))))
    assert (interval.low, interval.high) == (-np.inf, 1)


def test_what_cannot_be_checked_is_refused_by_name():
    clipped = distrax.ClippedNormal(0.0, 1.0, -1.0, 1.0)
    uses = [
        lambda: jmc.smc(KEY, jnp.sum, clipped, num_particles=64),
        lambda: jmc.parallel_tempering(KEY, jnp.sum, clipped, num_samples=64),
        lambda: jmc.rare_event(KEY, jnp.sum, clipped, threshold=0.9, num_samples=64),
        lambda: jmc.expectation(KEY, jnp.sum, clipped, num_samples=64, method="sobol"),
        lambda: d.Mixture([1.0, 1.0], [clipped, d.Normal()]).log_prob(0.0),
        lambda: d.Truncated(clipped, 0.0),
    ]
    for use in uses:
        with pytest.raises(TypeError, match="ClippedNormal"):
            use()
    with pytest.raises(TypeError, match=r"surface.*LKJCholesky"):
        jmc.smc(KEY, jnp.sum, npd.LKJCholesky(2), num_particles=64)
    with pytest.raises(TypeError, match="whole vector"):
        d.Truncated(tfd.Independent(tfd.Normal(PAIR, 1.0), 1), 0.0)
    with pytest.raises(TypeError, match="MaskedDistribution"):
        jmc.importance_sample(KEY, jnp.sum, npd.Normal().mask(False), num_samples=64)


def test_a_subclass_is_believed_only_as_far_as_it_inherits():
    class Standard(npd.Normal):
        def __init__(self):
            super().__init__(0.0, 1.0)

    class Rounded(npd.Normal):
        def sample(self, key, sample_shape=()):
            return jnp.round(super().sample(key, sample_shape))

    assert adapter.is_reparameterized(Standard()) and not adapter.is_reparameterized(Rounded())
    assert adapter.from_uniforms(Standard(), jnp.array(0.5)) == 0
    with pytest.raises(TypeError, match="Rounded"):
        adapter.from_uniforms(Rounded(), jnp.array(0.5))


def test_a_later_call_sees_what_a_bijector_now_reads():
    shift = np.zeros((), "float32")
    dist = distrax.Transformed(distrax.Normal(0.5, 1.0), distrax.Lambda(lambda x: x + float(shift)))
    for value in (0.0, 5.0):
        shift[...] = value
        estimate = jmc.expectation(KEY, lambda x: x, dist, num_samples=64, method="antithetic")
        assert estimate.value == pytest.approx(value + 0.5, abs=1e-5)
