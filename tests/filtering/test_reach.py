"""States that matter, but that no particle reaches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import Status
from jmc import distributions as d
from jmc.filtering import Model, particle_filter, reach
from tests.filtering.series import exact, linear


def wandering(seed, step):
    random, states = np.random.default_rng(seed), [0.0]
    for _ in range(119):
        states.append(0.98 * states[-1] + step * random.normal())
    return states + random.normal(size=120)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_likelihood_at_too_low_a_volatility_is_seldom_wrong_and_unflagged(key):
    @jax.jit
    def runs(series, step):
        once = lambda key: particle_filter(key, linear(0.98, step), series, num_particles=1024)  # noqa: E731
        return jmc.replicate(once, key, 16, batch_size=1).log_likelihood

    errors = {1.0: [], 0.5: []}
    for seed in range(8):
        series = wandering(seed, 1.0)
        for step, unflagged in errors.items():
            found = runs(series, step)
            off = (found.value - exact(series, 0.98, step)[0]) / found.stderr
            unflagged += list(np.asarray(off)[found.status == 0])
    assert len(errors[1.0]) >= 0.95 * 128
    assert errors[0.5] and np.sum(np.abs(errors[0.5]) > 3.5) <= 0.02 * 128


@pytest.mark.parametrize(("last_mean", "is_short"), [(1.0, False), (3.2, True)])
def test_the_smoother_carries_a_late_pull_back_to_the_earlier_particles(last_mean, is_short):
    parents = jax.scipy.special.ndtri((jnp.arange(1000.0)[None] + 0.5) / 1000)
    weights = jnp.full(1000, 1e-3)
    first = reach.Cloud.of(parents, parents, weights)
    second = first._replace(high=jnp.array([9.0]))
    clouds = jax.tree.map(lambda *x: jnp.stack(x), first, second)
    found = reach.falls_short(clouds, jnp.array([last_mean]), jnp.array([0.5]))
    assert found.tolist() == [is_short, False]


@pytest.mark.slow
def test_a_discrete_transition_that_no_particle_makes_is_flagged_unless_it_is_impossible(key):
    @jax.jit
    def status(chance):
        def move(x, t):
            return {
                "level": d.Normal(0.5 * x["level"], 1.0),
                "fault": d.Bernoulli(jnp.where(x["fault"], 1, chance)),
            }

        first = {"level": d.Normal(), "fault": d.Bernoulli(chance)}
        model = Model(first, move, lambda x, t: d.Normal(x["level"] + x["fault"], 1.0))
        return particle_filter(key, model, jnp.ones(20), num_particles=1024).status

    assert [status(chance) for chance in (0.0, 1e-8, 0.05, 1.0)] == [0, Status.NO_VARIATION, 0, 0]


@pytest.mark.slow
def test_a_rare_regime_is_flagged_also_beside_common_ones(key):
    @jax.jit
    def status(chance):
        move = lambda x, t: d.Categorical(jnp.array([0.5, 0.5, chance]))  # noqa: E731
        model = Model(d.Categorical([0.5, 0.5, 0.0]), move, lambda x, t: d.Normal(1.0 * x, 1.0))
        return particle_filter(key, model, jnp.ones(20), num_particles=1024).status

    assert [status(chance) for chance in (0.0, 1e-6, 0.05)] == [0, Status.NO_VARIATION, 0]
