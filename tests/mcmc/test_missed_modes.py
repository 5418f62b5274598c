"""A mode that no draw reaches is found by a search, and a target with one mode raises no alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jmc
from jmc import Status, mcmc, supports
from jmc import distributions as d
from jmc.core.trees import replace
from jmc.diagnostics import other_modes
from jmc.mcmc import missed_modes


def two_modes(share, far=14.0, width=1.0):
    def logdensity(x):
        near = jnp.log1p(-share) + jnp.sum(stats.norm.logpdf(x))
        return jnp.logaddexp(near, jnp.log(share) + jnp.sum(stats.norm.logpdf(x, far, width)))

    return logdensity


@pytest.mark.parametrize(("dimension", "width"), [(1, 0.5), (3, 2.0)])
def test_the_search_gives_the_place_and_the_mass_of_another_mode(dimension, width):
    far = 14 / dimension**0.5
    found = jax.jit(
        lambda: other_modes.search(two_modes(0.2, far, width), jnp.zeros(dimension), jnp.eye(dimension))
    )()
    best = np.argmax(found.masses)
    np.testing.assert_allclose(found.positions[best], far, atol=0.15 * width)
    assert found.masses[best] == pytest.approx(0.2 / 0.8, rel=0.03)


KERNELS = {
    "random_walk": lambda target: mcmc.random_walk(target, 1.0),
    "metropolis_hastings": lambda target: mcmc.metropolis_hastings(target, lambda x: d.Normal(x / 2, 1.0)),
    "hmc": lambda target: mcmc.hmc(target, 0.3, 4),
    "pseudo_marginal": lambda target: mcmc.pseudo_marginal(
        lambda key, x: target(x) + jax.random.normal(key) / 2, 1.0
    ),
}


@pytest.mark.parametrize(
    "name",
    [name if name == "random_walk" else pytest.param(name, marks=pytest.mark.slow) for name in KERNELS],
)
def test_chains_flag_a_mode_that_they_never_reach_if_it_has_mass(key, name):
    def status(share):
        return mcmc.sample(key, KERNELS[name](two_modes(share)), 0.0, num_samples=500).expectation().status

    assert jax.jit(jax.vmap(status))(jnp.array([0.3, 1e-5])).tolist() == [Status.MISSED_MODE, 0]


@pytest.mark.slow
def test_a_mode_that_the_chains_do_visit_is_not_missed(key):
    chains = mcmc.sample(key, mcmc.random_walk(two_modes(0.3), 12.0), 0.0, num_samples=20_000)
    mean = chains.expectation()
    assert mean.status == 0 and abs(mean.value - 0.3 * 14) < 4 * mean.stderr


@pytest.mark.slow
def test_the_copies_of_an_angles_mode_are_not_missed_but_a_mode_cut_in_two_is(key):
    def status(support):
        kernel = mcmc.random_walk(lambda x: 30 * jnp.cos(x - 3), 0.3, support=support)
        return mcmc.sample(key, kernel, 3.0, num_samples=2000).status

    assert status(supports.periodic(-np.pi, np.pi)) == 0
    assert status(supports.interval(-np.pi, np.pi)) == Status.MISSED_MODE


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: stats.norm.logpdf(x[0], 0, 3) + stats.norm.logpdf(x[1], 0.2 * x[0] ** 2),
        lambda x: stats.norm.logpdf(jnp.linalg.norm(x), 3, 0.5),
        lambda x: jnp.sum(stats.t.logpdf(x, 2.0)),
    ],
    ids=["banana", "ring", "heavy tails"],
)
def test_one_mode_of_an_odd_shape_raises_no_alarm(key, logdensity):
    def status(key):
        return mcmc.sample(key, mcmc.random_walk(logdensity), jnp.ones(2), num_samples=4000).status

    assert not np.any(jmc.replicate(status, key, 50))


def test_a_density_is_not_searched_where_a_users_proposal_cannot_lead(key):
    # The log-density is that of an inverse gamma for positive x, and has a false pole below 0.
    kernel = mcmc.metropolis_hastings(lambda x: -2 * jnp.log(x**2) - 1 / x, lambda x: d.Exponential(1 / x))
    assert mcmc.sample(key, kernel, 1.0, num_samples=500).status == 0


@pytest.mark.parametrize("streams", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_importance_sampling_flags_a_mode_unless_the_proposal_covers_it(key, streams):
    def mean(scale):
        target, proposal = two_modes(0.3), d.Normal(0.0, scale)
        if streams:
            return jmc.importance_expectation(key, lambda x: x, target, proposal, num_samples=20_000)
        return jmc.importance_sample(key, target, proposal, num_samples=20_000).expectation(lambda x: x)

    means = jax.jit(jax.vmap(mean))(jnp.array([1.5, 12.0]))
    assert means.status.tolist() == [Status.MISSED_MODE, 0]
    assert abs(means.value[1] - 0.3 * 14) < 4 * means.stderr[1]


@pytest.mark.slow
def test_laplaces_proposal_flags_a_second_peak():
    fits = jax.vmap(lambda share: jmc.laplace_proposal(two_modes(share), jnp.ones(2)))(jnp.array([0.3, 1e-5]))
    assert fits.status.tolist() == [Status.MISSED_MODE, 0]
    np.testing.assert_allclose(fits.loc, 0, atol=1e-3)


@pytest.mark.slow
def test_a_heavy_tail_is_followed_to_a_distant_mode(key):
    data = jnp.array([-1.0, 0, 1, 59, 60, 60.5, 61])
    kernel = mcmc.hmc(lambda x: jnp.sum(stats.cauchy.logpdf(data, x)))
    assert mcmc.sample(key, kernel, 0.0, num_samples=1000).status & Status.MISSED_MODE


@pytest.mark.slow
def test_a_rare_events_second_region_is_found_beyond_a_gap(key):
    def chance(other_level):
        return jmc.importance_expectation(
            key,
            lambda x: (x[0] > 4) | (x[1] > other_level),
            lambda x: jnp.sum(stats.norm.logpdf(x)),
            d.Normal(jnp.array([4.0, 0.0]), 1.0),
            num_samples=10_000,
            self_normalize=False,
        )

    assert jax.vmap(chance)(jnp.array([4.2, 7.0])).status.tolist() == [Status.MISSED_MODE, 0]


@pytest.mark.slow
def test_the_search_around_chains_that_never_moved_hands_a_callback_no_nan(key):
    def on_the_host(x):
        assert np.all(np.isfinite(x))
        return np.where(x == 1, 0, -np.inf).astype(x.dtype)

    def logdensity(x):
        return jax.pure_callback(on_the_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    chains = mcmc.sample(key, mcmc.random_walk(logdensity, 1.0), 1.0, num_samples=50, num_warmup=200)
    assert chains.status == 0 and chains.expectation().status & Status.NOT_MIXED


def test_a_proposal_that_equals_one_mode_still_finds_the_other(key):
    """Its weights are all the same."""
    first = d.Normal()
    logdensity = lambda x: jnp.where(x < 10, first.log_prob(x), first.log_prob(x - 20))  # noqa: E731
    found = jmc.importance_expectation(key, lambda x: x, logdensity, first, num_samples=1000)
    assert found.status == Status.MISSED_MODE


@pytest.mark.slow
def test_scouts_find_a_mode_at_other_whole_numbers_but_not_the_copies_on_a_ring(key):
    def status(logdensity, move):
        return mcmc.sample(key, mcmc.metropolis(logdensity, move), 20, num_samples=2000).status

    @jax.jit
    def on_a_line(share):
        logdensity = lambda k: jnp.logaddexp(-((k - 20) ** 2) / 8, jnp.log(share) - (k - 70) ** 2 / 8)  # noqa: E731
        return status(logdensity, step)

    def step(key, k):
        return k + jax.random.randint(key, (), -2, 3)

    assert on_a_line(0.2) == Status.MISSED_MODE and on_a_line(1e-5) == 0
    assert status(lambda k: 20 * jnp.cos(2 * jnp.pi * (k - 20) / 48), lambda key, k: step(key, k) % 48) == 0


@pytest.mark.slow
def test_no_scout_hands_a_callback_an_index_beyond_its_table(key):
    table, one = np.log(np.float32([1, 2, 3, 2, 1])), jax.ShapeDtypeStruct((), jnp.float32)
    logdensity = lambda k: jax.pure_callback(table.take, one, k, vmap_method="expand_dims")  # noqa: E731
    kernel = mcmc.metropolis(logdensity, lambda key, k: jax.random.randint(key, (), 0, 5))
    assert mcmc.sample(key, kernel, 2, num_samples=200, num_warmup=200).status == 0


def test_a_distant_mode_matters_at_a_smaller_mass():
    points = jnp.array([[5.0], [200.0], [200.0]])
    found = other_modes.Modes(points, points, jnp.zeros(3), masses=jnp.array([1e-3, 1e-3, 1e-5]))
    assert found.are_missed(0.0).tolist() == [False, True, False]


@pytest.mark.slow
def test_a_mode_with_few_visits_is_missed_though_its_share_of_draws_would_pass(key):
    kernel = mcmc.random_walk(two_modes(0.3), 1.0)
    chains = mcmc.sample(key, kernel, 0.0, num_samples=1000, num_chains=1)

    @jax.jit
    def is_missed(period):
        draws = jax.random.normal(key, (1, 1000)) + 14 * (jnp.arange(1000) % period >= 0.96 * period)
        visiting = replace(chains, _samples=draws, _logdensity=jax.vmap(two_modes(0.3))(draws[0])[None])
        return missed_modes.is_mode_missed(visiting, kernel)

    assert is_missed(250) and not is_missed(50)


def flip(key, spins):
    return spins.at[jax.random.randint(key, (), 0, len(spins))].multiply(-1)


@pytest.mark.parametrize(
    "is_a_block", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["metropolis", "gibbs"]
)
def test_annealed_scouts_find_a_magnets_other_well_if_it_has_mass(key, is_a_block):
    @jax.jit
    def status(coupling, field):
        def logdensity(p):
            return coupling * p["spins"].sum() ** 2 / 60 + field * p["spins"].sum()

        kernel = mcmc.metropolis(logdensity, lambda key, p: {"spins": flip(key, p["spins"])})
        if is_a_block:
            kernel = mcmc.gibbs(logdensity, {"spins": mcmc.metropolis_block(mcmc.metropolis, move=flip)})
        return mcmc.sample(key, kernel, {"spins": jnp.ones(30, int)}, num_samples=4000).status

    assert status(2.0, 0.0) == Status.MISSED_MODE
    assert status(2.0, 0.3) == status(0.7, 0.0) == 0


@pytest.mark.slow
def test_an_independence_sampler_flags_a_mode_that_its_proposal_misses(key):
    def status(scale):
        kernel = mcmc.independent(two_modes(0.3), d.Normal(0.0, scale))
        return mcmc.sample(key, kernel, 0.0, num_samples=2000).status

    assert jax.jit(jax.vmap(status))(jnp.array([1.5, 12.0])).tolist() == [Status.MISSED_MODE, 0]


def test_a_climb_towards_the_only_peak_crosses_no_valley():
    """The known point is far down the slope, and its spread is understated, as after a poor pilot run."""
    found = jax.jit(other_modes.search, static_argnums=0)(
        lambda x: -jnp.sum(x**2) / 2, jnp.full(8, 2.0), 0.2 * jnp.eye(8)
    )
    assert not np.any(found.masses)


@pytest.mark.slow
def test_annealed_scouts_are_compared_by_what_is_kept(key):
    kernel = mcmc.metropolis(lambda spins: spins.sum() ** 2 / 30, flip)

    def status(keep):
        return mcmc.sample(key, kernel, jnp.ones(30, int), num_samples=4000, keep=keep).status

    assert status(jnp.mean) == Status.MISSED_MODE and status(lambda spins: abs(spins.mean())) == 0


@pytest.mark.slow
def test_shuffled_scouts_find_a_mixtures_other_labelling_unless_its_weights_rule_that_out(key):
    data = np.repeat([-2.0, 2.0], [40, 20]) + np.random.default_rng(0).normal(size=60)

    @jax.jit
    def status(share):
        def log_joint(means):
            return jnp.log(jnp.array([share, 1 - share])) + stats.norm.logpdf(data[:, None], means)

        def logdensity(p):
            return jnp.sum(log_joint(p["means"])[jnp.arange(60), p["labels"]]) - jnp.sum(p["means"] ** 2) / 50

        def draw_means(key, p):
            members = jax.nn.one_hot(p["labels"], 2)
            variances = 1 / (members.sum(axis=0) + 1 / 25)
            return variances * (data @ members) + jnp.sqrt(variances) * jax.random.normal(key, (2,))

        labels = mcmc.exact_block(lambda key, p: jax.random.categorical(key, log_joint(p["means"])))
        sweep = mcmc.gibbs(logdensity, {"labels": labels, "means": mcmc.exact_block(draw_means)})
        start = {"labels": (data > 0).astype(int), "means": jnp.array([-1.0, 1.0])}
        return mcmc.sample(key, sweep, start, num_samples=500).status

    assert status(0.5) == Status.MISSED_MODE and status(0.7) == 0


def test_no_scout_hands_a_move_on_the_host_a_state_that_the_chains_would_not_reach(key):
    def on_the_host(counts):
        assert np.all(abs(counts) < 8)
        return counts

    def move(key, counts):
        shape = jax.ShapeDtypeStruct(counts.shape, counts.dtype)
        counts = jax.pure_callback(on_the_host, shape, counts, vmap_method="expand_dims")
        return counts + jax.random.randint(key, (2,), -1, 2)

    kernel = mcmc.metropolis(lambda counts: -1.0 * jnp.sum(counts**2), move)
    assert mcmc.sample(key, kernel, jnp.zeros(2, int), num_samples=51, num_warmup=200).status == 0
