"""A later call with other numbers compiles nothing, and gives what a program made for it alone would."""

import blackjax
import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import optax
import pytest

import jmc
from jmc import distributions as d
from jmc import extend, mcmc, moves

NORMAL = d.Normal(0.0, 1.0)
FEW = {"num_samples": 64}
SHORT = {"num_samples": 8, "num_warmup": 0}


def bell(a):
    return lambda x: -jnp.sum((x - a) ** 2) / 2


def mean(fn_of, dist_of=lambda a: NORMAL):
    return lambda key, a: jmc.expectation(key, fn_of(a), dist_of(a), **FEW)


def chains(kernel_of):
    return lambda key, a: mcmc.sample(key, kernel_of(a), np.array([a, 0.0]), **SHORT)


def in_a_scan(a):
    return lambda x: jax.lax.scan(lambda s, t: (s * a + t, s), x, np.arange(3.0), reverse=True)[1]


def own_kernel(a):
    def start(x):
        return extend.State(x, bell(a)(x))

    def move(noise, state):
        proposal = start(state.position + a * noise[0])
        return extend.accept(state, proposal, proposal.logdensity - state.logdensity, noise[1])

    return extend.Kernel(start, extend.normal_noise, move)


def sweep(block_of):
    def run(key, a):
        blocks = {"y": block_of(a), "x": mcmc.exact_block(lambda key, p: p["y"] + a * jax.random.normal(key))}
        kernel = mcmc.gibbs(lambda p: bell(a)(p["y"]), blocks)
        return mcmc.sample(key, kernel, {"x": a, "y": 0.0}, **SHORT)

    return run


def hidden_walk(a):
    def step(x, t):
        return d.from_simulator(lambda key: x + shifted(key, a))

    return jmc.filtering.Model(d.Normal(0.0, a), step, lambda x, t: d.Normal(x, a))


def tour(key, a):
    edges = abs(np.subtract.outer(*[np.arange(5.0) ** a] * 2))

    def length(order):
        return jnp.sum(jnp.asarray(edges)[order, jnp.roll(order, 1)])

    start = np.roll(np.arange(5), int(10 * a))
    return jmc.anneal(key, length, moves.two_opt(edges), start, num_steps=20, temperature=a)


def selection(key, a):
    X = np.random.default_rng(0).normal(size=(12, 2))
    return jmc.select_variables(key, 1e6 + X, a * X[:, 0] + X[::-1, 1], num_steps=10, temperature=a)


@extend.sampler
def own_estimator(key, scale):
    return extend.iid_estimate(scale * extend.normal(key, (64,)))


def shifted(key, a):
    return a + jax.random.normal(key)


def weighted(a):
    return jmc.WeightedSample(np.linspace(0, a, 32), np.linspace(-a, 0, 32))


QUICK = {
    "a float": mean(lambda a: lambda x: jnp.cos(a * x)),
    "an array": mean(lambda a: lambda x: np.full(2, a) * x),
    "a constant result": mean(lambda a: lambda x: a),
    "a power": mean(lambda a: lambda x: abs(x) ** a),
    "a scan": mean(in_a_scan),
    "a while loop": mean(lambda a: lambda x: jax.lax.while_loop(lambda s: s < a, lambda s: s + a, x)),
    "a conditional": mean(lambda a: lambda x: jax.lax.cond(x > 0, lambda: a * x, lambda: x - a)),
    "a jit": mean(lambda a: jax.jit(lambda x: jax.nn.relu(np.full(2, a) * x - a))),
    "interp": mean(lambda a: lambda x: jnp.interp(x, np.array([-a, a]), np.array([0.0, a]))),
    "softmax": mean(lambda a: lambda x: jax.nn.softmax(jnp.array([a, x]))),
    "parameters": mean(lambda a: jnp.cos, lambda a: d.Normal(a, 2 * a)),
    "NumPyro": mean(lambda a: lambda x: x > 1, lambda a: numpyro.distributions.Exponential(a)),
    "limits": lambda key, a: jmc.integrate(key, jnp.cos, -a, 2 * a, **FEW),
    "chains": chains(lambda a: mcmc.random_walk(bell(a), a)),
    "replicate": lambda key, a: jmc.replicate(lambda key: mean(bell)(key, a), key, 3),
    "an estimator of one's own": own_estimator,
    "WeightedSample.expectation": lambda key, a: weighted(a).expectation(bell(a)),
}
OTHERS = {
    "hmc within bounds": chains(lambda a: mcmc.hmc(bell(a), support=jmc.supports.interval(-a, 2 * a))),
    "Gamma": mean(lambda a: jnp.log, lambda a: d.Gamma(a, a)),
    "Poisson": mean(bell, d.Poisson),
    "Mixture": mean(bell, lambda a: d.Mixture([a, 1.0], [d.Normal(a, 1.0), d.Cauchy(0.0, a)])),
    "from_inverse_cdf": mean(bell, lambda a: d.from_inverse_cdf(lambda u: a * u)),
    "from_logdensity": mean(bell, lambda a: d.from_logdensity(bell(a), -a, 9.0)),
    "distrax": mean(bell, lambda a: distrax.Normal(a, 1.0)),
    "derivative": lambda key, a: jmc.derivative(key, mean(lambda t: lambda x: x + a * t > 0), a),
    "evidence_bound": lambda key, a: jmc.evidence_bound(key, bell(a), d.Normal(a, a), **FEW),
    "midpoint": lambda key, a: jmc.midpoint(bell(a), 0.0, a, num_cells=4),
    "control": lambda key, a: jmc.expectation(key, bell(a), NORMAL, control=(lambda x: x + a, a), **FEW),
    "expectation_until": lambda key, a: jmc.expectation_until(
        key, bell(a), NORMAL, stderr=a, max_samples=9999
    ),
    "importance": lambda key, a: jmc.importance_expectation(key, jnp.cos, bell(a), d.Laplace(a, 2.0), **FEW),
    "laplace_proposal": lambda key, a: jmc.laplace_proposal(bell(a), a / 2, df=3 * a),
    "fit_proposal": lambda key, a: jmc.fit_proposal(
        key, bell(a), lambda m: d.Normal(m, a), a, optax.adam(a / 10), num_steps=2, **FEW
    ),
    "rejection": lambda key, a: jmc.rejection_sample(key, bell(a), d.Laplace(a, 1.0), log_bound=a + 1, **FEW),
    "Draws": lambda key, a: jmc.normal_tail_sample(key, a, **FEW).reweight(bell(a)).quantile(a / 2),
    "adaptive rejection": lambda key, a: jmc.adaptive_rejection_sample(
        key, bell(a), low=-a, **FEW
    ).expectation(bell(a)),
    "tuned MALA": lambda key, a: mcmc.sample(key, mcmc.mala(bell(a)), a, num_samples=8, num_warmup=10),
    "Chains.expectation": lambda key, a: QUICK["chains"](key, a).expectation(bell(a)),
    "continued chains": lambda key, a: mcmc.sample(
        key, mcmc.random_walk(bell(a), a), QUICK["chains"](key, a).state, **SHORT
    ),
    "metropolis_hastings": chains(lambda a: mcmc.metropolis_hastings(bell(a), lambda x: d.Normal(x / 2, a))),
    "independent": chains(lambda a: mcmc.independent(bell(a), d.Normal(np.zeros(2), a))),
    "a kernel of one's own": chains(own_kernel),
    "BlackJAX": chains(lambda a: blackjax.mala(bell(a), a)),
    "Gibbs": sweep(lambda a: mcmc.metropolis_block(mcmc.mala, step_size=a)),
    "Gibbs with one's own block": sweep(lambda a: mcmc.metropolis_block(lambda fn: mcmc.random_walk(fn, a))),
    "anneal": lambda key, a: jmc.anneal(
        key, lambda x: -bell(a)(x), moves.gaussian(a, low=-a, high=3 * a), np.array([a, 0.0]), num_steps=40
    ),
    "smc": lambda key, a: jmc.smc(key, bell(a), d.Gamma(a, 1.0), num_particles=64, num_scouts=1).log_evidence,
    "parallel_tempering": lambda key, a: jmc.parallel_tempering(
        key, bell(a), NORMAL, kernel_fn=lambda fn: mcmc.random_walk(fn, a), **SHORT
    ),
    "rare_event": lambda key, a: (
        jmc.rare_event(key, bell(a), d.Normal(0.0, a), threshold=-a / 99, **FEW).value
    ),
    "vegas": lambda key, a: jmc.integrate(key, bell(a), -a, 9.0, num_samples=1024, method="vegas"),
    "quantile": lambda key, a: jmc.quantile(key, bell(a), d.BrownianMotion(np.array([1, a])), a / 2, **FEW),
    "from_simulator": mean(bell, lambda a: d.from_simulator(lambda key: shifted(key, a))),
    "two_opt": tour,
    "ising.anneal": lambda key, a: jmc.ising.anneal(key, jmc.ising.Model(np.tri(3) * a, a), num_sweeps=4),
    "ising.sample": lambda key, a: jmc.ising.sample(
        key, jmc.ising.Model(np.tri(3) * a), a, num_particles=64, num_sweeps=4
    ),
    "particle_filter": lambda key, a: jmc.filtering.particle_filter(
        key, hidden_walk(a), [a, 1.0], num_particles=8
    ),
    "pseudo_marginal": lambda key, a: jmc.mcmc.sample(
        key,
        jmc.mcmc.pseudo_marginal(lambda key, x: shifted(key, a) - x**2, a),
        a,
        num_samples=4,
        num_warmup=0,
    ),
    "bridge_sampling": lambda key, a: jmc.bridge_sampling(key, bell(a), a * np.sin(np.arange(99.0))[None]),
    "periodic": lambda key, a: mcmc.sample(
        key,
        mcmc.random_walk(bell(a), a, support=jmc.supports.periodic(-a, a)),
        0.5,
        num_samples=9,
        num_warmup=0,
    ).expectation(),
    "select_variables": selection,
    "robbins_monro": lambda key, a: jmc.robbins_monro(
        key,
        lambda key, x: shifted(key, a) - x,
        a / 2,
        num_steps=500,
        low=-a,
        step_size=jmc.schedules.polynomial(0.7, a),
    ),
    "monte_carlo_test": lambda key, a: jmc.monte_carlo_test(
        key, bell(a), lambda key: shifted(key, a), a / 2, **FEW
    ),
    "ks_test": lambda key, a: jmc.diagnostics.ks_test(np.linspace(0, a, 9), d.Normal(a, 1.0).cdf),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)])
def test_other_numbers_and_another_key_take_the_same_program(name, no_compiling):
    run, first_key, key = (QUICK | OTHERS)[name], jax.random.key(0), jax.random.key(1)
    run(first_key, 1.25)
    with no_compiling():
        again = run(key, 1.75)
    alone = jax.jit(lambda key: run(key, 1.75))(key)
    for got, wanted in zip(jax.tree.leaves(again), jax.tree.leaves(alone), strict=True):
        assert got.dtype == wanted.dtype
        np.testing.assert_allclose(got, wanted, rtol=2e-4, atol=1e-5)


def test_a_call_under_vmap_and_grad_compiles_once(key, no_compiling):
    def value(a):
        return jmc.expectation(key, lambda x: a * x, d.Normal(a, 1e-3), **FEW).value

    slopes, points = jax.vmap(jax.grad(value)), jnp.array([[1.0, 2.0], [3.0, 4.0]])
    first, second = points
    value(1.0), slopes(first)  # the first has no derivative, and must not serve the second
    with no_compiling():
        found = slopes(second)
    np.testing.assert_allclose(found, [6, 8], atol=1e-3)


@pytest.mark.slow
def test_a_summary_and_a_resampling_compile_once(no_compiling):
    def both(key, a):
        return QUICK["chains"](key, a).summary(), weighted(a).resample(key, 8)

    keys = list(jax.random.split(jax.random.key(0)))
    first = both(keys[0], 1.25)
    with no_compiling():
        second = both(keys[1], 1.75)
    assert first[0] != second[0] and np.any(first[1] != second[1])


@pytest.mark.slow
def test_a_parameter_that_a_function_and_a_distribution_share_is_moved_in_both(key):
    def chance(level, start):  # 1, wherever the level and the start are together
        dist = jmc.distributions.from_simulator(lambda key: start + jax.random.exponential(key))
        return jmc.expectation(key, lambda x: x > level, dist, num_samples=4096).value

    assert jnp.isnan(jax.grad(lambda t: chance(t, t + 0.0))(1.0))  # moved apart, they make a corner
    assert jax.grad(lambda t: chance(t, t))(1.0) == 0
