"""Every public sampler and estimator, at a size for which one would want an accelerator."""

import dataclasses
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jmc
from jmc import distributions as d
from jmc import mcmc, moves
from jmc.problems.modes import mixture

CHAINS, STEPS, DIMENSION, RUNS = 4096, 1000, 10, 1024


@dataclasses.dataclass(frozen=True)
class Case:
    """`run(key, *arrays)`, where the arrays are floats with the shapes in `inputs`."""

    name: str
    run: Callable
    # Launches and cycles are reported for each of so many steps.
    steps: int = 1
    inputs: tuple[tuple[int, ...], ...] = ()
    key: str = "threefry2x32"
    # With more than one, `run` also gets `mesh=`, and is compiled for the TPU alone.
    chips: int = 1
    # Upper bounds on the reported figures, whatever the version of JAX.
    goals: dict[str, float] = dataclasses.field(default_factory=dict)
    # A peer's case, and the share of its cycles that this one may take.
    rival: tuple[str, float] | None = None
    is_headline: bool = False


CASES: dict[str, Case] = {}
NO_WAITS = {"waits": 0}


def add(name, run, *args, **options):
    CASES[name] = Case(name, run, *args, **options)


def many(run, count=RUNS):
    return lambda key, *arrays: jmc.replicate(lambda key: run(key, *arrays), key, count)


def normal(x):
    return -0.5 * jnp.sum(x**2)


def standard(size=()):
    return d.Normal(jnp.zeros(size), 1.0)


# Markov chains


def chains(kernel_fn, start=lambda: jnp.zeros(DIMENSION), **options):
    options = {"num_samples": STEPS, "num_chains": CHAINS, "num_warmup": 0, "per_chain": False, **options}
    return lambda key, **mesh: mcmc.sample(key, kernel_fn(), start(), **options, **mesh)


def their_chains(kernel_fn):
    """`vmap` of `step` inside `scan`, as in BlackJAX's guide to sampling multiple chains."""

    def run(key):
        kernel = kernel_fn()

        def step(states, key):
            states, _ = jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)
            return states, states.position

        states = jax.vmap(kernel.init)(jnp.zeros((CHAINS, DIMENSION)))
        return jax.lax.scan(step, states, jax.random.split(key, STEPS))[1]

    return run


def walk():
    return mcmc.random_walk(normal, 0.75)


def tuned_walk():
    return mcmc.random_walk(normal)


def sweep(block_fn):
    blocks = {
        "a": mcmc.exact_block(lambda key, p: jax.random.normal(key, dtype=p["a"].dtype)),
        "b": block_fn(),
    }
    return mcmc.gibbs(lambda p: normal(p["a"]) + normal(p["b"]), blocks)


def two_parts():
    return {"a": jnp.zeros(()), "b": jnp.zeros(4)}


for label, impl in (("", "threefry2x32"), (", Philox", "philox4x32"), (", rbg", "rbg")):
    options = {"key": impl, "is_headline": not label}
    peer = f"BlackJAX random walk{label}"
    goals = {"launches": 3, "waits": 0}
    add(f"random walk{label}", chains(walk), STEPS, goals=goals, rival=(peer, 0.5), **options)
    add(peer, their_chains(lambda: blackjax.normal_random_walk(normal, 0.75)), STEPS, **options)

add("random walk, 1 step in 7 kept", chains(walk, num_samples=143, thin=7), 1001, goals=NO_WAITS)
add("random walk, 1 step in 997 kept", chains(walk, num_samples=3, thin=997), 2991, goals=NO_WAITS)
add("tuned random walk", chains(tuned_walk, num_warmup=STEPS), 2 * STEPS, goals=NO_WAITS, is_headline=True)
add("MALA", chains(lambda: mcmc.mala(normal, 0.5)), STEPS, goals=NO_WAITS)
add("BlackJAX MALA", their_chains(lambda: blackjax.mala(normal, 0.5)), STEPS)
add("tuned MALA", chains(lambda: mcmc.mala(normal), num_warmup=995), 1995, goals=NO_WAITS)
add(
    "HMC, 8 steps",
    chains(lambda: mcmc.hmc(normal, 0.2, 8)),
    STEPS,
    goals={"launches": 19, "waits": 0},
    rival=("BlackJAX HMC, 8 steps", 1.0),
)
add("BlackJAX HMC, 8 steps", their_chains(lambda: blackjax.hmc(normal, 0.2, jnp.ones(DIMENSION), 8)), STEPS)
add("tuned HMC", chains(lambda: mcmc.hmc(normal), num_warmup=STEPS), 2 * STEPS, goals={"waits": 2 * STEPS})
add(
    "tuned HMC, low-rank metric",
    lambda key: mcmc.sample(key, mcmc.hmc(normal), jnp.zeros(1000), num_samples=STEPS, num_chains=64).samples,
    2 * STEPS,
)
add("automatic warm-up", chains(tuned_walk, num_warmup="auto"), STEPS)
add(
    "bridge_sampling",
    lambda key, draws: jmc.bridge_sampling(key, normal, draws),
    inputs=((64, 1000, DIMENSION),),
    goals=NO_WAITS,
)
add("independence", chains(lambda: mcmc.independent(normal, standard(DIMENSION))), STEPS, goals=NO_WAITS)
add("metropolis", chains(lambda: mcmc.metropolis(normal, moves.gaussian(0.5))), STEPS, goals=NO_WAITS)
add(
    "metropolis_hastings",
    chains(lambda: mcmc.metropolis_hastings(normal, lambda x: d.Normal(x / 2, 1.0))),
    STEPS,
    goals=NO_WAITS,
)
add(
    "Gibbs",
    chains(lambda: sweep(mcmc.metropolis_block), two_parts, num_warmup=STEPS),
    2 * STEPS,
    goals=NO_WAITS,
)
add("Gibbs, adaptive rejection", chains(lambda: sweep(mcmc.adaptive_rejection_block), two_parts), STEPS)
add("random walk, 4 chips", chains(walk), STEPS, chips=4, goals={"exchanged": 0}, is_headline=True)
add(
    "tuned random walk, 4 chips",
    chains(tuned_walk, num_warmup=STEPS),
    2 * STEPS,
    chips=4,
    goals={"exchanged": 2 * (DIMENSION + 2) ** 2},
    is_headline=True,
)


def stored_chains(x):
    return jmc.Chains(x, x[..., 0], x[:, 0, 0], jnp.zeros(len(x), int), None, jnp.zeros(len(x), "int32"))


for count in (4, CHAINS):
    shape = (count, STEPS, DIMENSION)
    add(f"Chains.expectation, {count} chains", lambda key, x: stored_chains(x).expectation(), inputs=(shape,))
add(
    "rhat and ess",
    lambda key, x: (jmc.diagnostics.rhat(x), jmc.diagnostics.ess(x)),
    inputs=((64, STEPS, DIMENSION),),
)

# Tempering. The counts are those of one pass through each loop whose length the pilot chooses.

add("smc", lambda key: jmc.smc(key, *mixture(DIMENSION), num_particles=2**16).log_evidence)
add(
    "parallel_tempering",
    lambda key: jmc.parallel_tempering(key, *mixture(DIMENSION), num_samples=STEPS, num_chains=256),
    2 * STEPS,
)

add(
    "rare_event",
    lambda key: jmc.rare_event(key, jnp.sum, standard(100), threshold=50.0, num_samples=2**16).interval(),
)

# Annealing and stochastic approximation


def rastrigin(key):
    def energy(x):
        return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    move = moves.gaussian(low=-5.12, high=5.12)
    return jmc.anneal(key, energy, move, jnp.full(DIMENSION, 3.3), num_steps=10_000, num_runs=RUNS)


def tour(key, edges, knows_edges=True):
    def length(order):
        return jnp.sum(edges[order, jnp.roll(order, 1)])

    move = moves.two_opt(edges if knows_edges else None)
    return jmc.anneal(key, length, move, np.arange(len(edges)), num_steps=10_000, num_runs=RUNS)


def shifted(key, mean):
    return mean + jax.random.normal(key, jnp.shape(mean))


def root(size):
    return lambda key: jmc.robbins_monro(
        key, lambda key, x: shifted(key, 1 - x), jnp.zeros(size), num_steps=4000
    )


add("anneal, gaussian", rastrigin, 10_000, goals=NO_WAITS, is_headline=True)
add("anneal, two_opt", tour, 10_000, inputs=((52, 52),), goals=NO_WAITS, is_headline=True)
add("anneal, two_opt, 280 cities", tour, 10_000, inputs=((280, 280),), goals=NO_WAITS)
add("anneal, two_opt by energy", lambda *a: tour(*a, False), 10_000, inputs=((52, 52),), goals=NO_WAITS)


def assignment(key, flows, distances):
    def cost(order):
        return jnp.sum(flows * distances[order][:, order])

    move = moves.swap(flows, distances)
    return jmc.anneal(key, cost, move, np.arange(len(flows)), num_steps=10_000, num_runs=RUNS)


def lattice(side):
    nodes = np.arange(side**2).reshape(side, side)
    edges = np.concatenate([np.stack([nodes, np.roll(nodes, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)])
    return jmc.ising.Model(np.random.default_rng(0).choice([-1, 1], len(edges)), edges=edges)


def hubs():
    ends = (2000 * np.random.default_rng(0).random((10_000, 2)) ** np.array([1, 3])).astype(int)
    return jmc.ising.Model(1, edges=ends)


def spins(model_fn):
    return lambda key, *arrays, **mesh: jmc.ising.anneal(key, model_fn(*arrays), num_runs=RUNS, **mesh)


add("anneal, swap", assignment, 10_000, inputs=((30, 30), (30, 30)), goals=NO_WAITS)
add("ising.anneal, lattice", spins(lambda: lattice(64)), 1000, goals=NO_WAITS)
add("ising.anneal, unequal degrees", spins(hubs), 1000, goals=NO_WAITS)
add("ising.anneal, dense", spins(jmc.ising.Model), 1000, inputs=((1000, 1000),), goals=NO_WAITS)
add("ising.anneal, 4 chips", spins(lambda: lattice(64)), 1000, chips=4, goals={"exchanged": 0})
add(
    "ising.sample",
    lambda key: jmc.ising.sample(key, lattice(16), 2.0, num_particles=2**14).log_evidence,
    1024,
    goals=NO_WAITS,
)
add(
    "select_variables",
    lambda key, X, y: jmc.select_variables(key, X, y, num_runs=RUNS),
    1350,
    inputs=((337, 27), (337,)),
    goals=NO_WAITS,
)
add(
    "samc",
    lambda key: jmc.samc(
        key, normal, lambda x: x > 3, moves.gaussian(2.0), 0.0, num_regions=2, num_steps=4000, num_chains=RUNS
    ),
    4000,
    goals=NO_WAITS,
)
add("robbins_monro", many(root(())), 4000, goals=NO_WAITS, is_headline=True)
add("robbins_monro, 2 unknowns", many(root(2)), 4000, goals=NO_WAITS)
add(
    "saem",
    many(lambda key: jmc.saem(key, shifted, lambda s: s / 2, 0.0, num_steps=4000)),
    4000,
    goals=NO_WAITS,
)
add(
    "confidence_interval",
    many(lambda key: jmc.confidence_interval(key, jnp.sum, shifted, 1.0, 1.0, num_steps=8000)),
    8000,
    goals=NO_WAITS,
)
add(
    "confidence_region",
    lambda key, x: jmc.confidence_region(key, lambda y, m: -normal(y - m), shifted, x, x, num_steps=4000),
    4000,
    inputs=((2,),),
    goals=NO_WAITS,
)
add(
    "monte_carlo_test",
    lambda key, x: jmc.monte_carlo_test(key, normal, lambda key: shifted(key, 0 * x), x, num_samples=10**6),
    inputs=((50,),),
    goals=NO_WAITS,
)
add(
    "power",
    lambda key: jmc.power(key, lambda x: x.mean() > 1, standard(10), num_samples=10**7),
    goals=NO_WAITS,
)

# Integration


def mean(num_samples, size=(), **options):
    return lambda key: jmc.expectation(key, normal, standard(size), num_samples=num_samples, **options)


add(
    "expectation, vmap of 1,000",
    lambda key: jax.vmap(mean(10**7))(jax.random.split(key, 1000)),
    goals={"memory": 8e9, "waits": 0},
    is_headline=True,
)
for label, impl in (("", "threefry2x32"), (", Philox", "philox4x32"), (", rbg", "rbg")):
    add(f"expectation{label}", mean(10**8), key=impl, goals=NO_WAITS)
for method in ("antithetic", "stratified", "sobol"):
    add(f"expectation, {method}", mean(2**24, DIMENSION, method=method), goals=NO_WAITS)
add("expectation, control", mean(10**7, control=(jnp.abs, np.sqrt(2 / np.pi))), goals=NO_WAITS)
add("integrate", lambda key: jmc.integrate(key, normal, jnp.zeros(5), 1.0, num_samples=10**7), goals=NO_WAITS)
add("integrate, vegas", lambda key: jmc.problems.lepage_peaks(key, num_samples=2**22), goals=NO_WAITS)
add("BrownianMotion, sobol", lambda key: jmc.problems.asian_call(key, num_samples=2**22), goals=NO_WAITS)
add("quantile of a simulator", lambda key: jmc.problems.queue_wait(key, num_samples=2**20), goals=NO_WAITS)
add(
    "midpoint",
    lambda key, high: jmc.midpoint(normal, 0.0, high, num_cells=256),
    inputs=((3,),),
    goals=NO_WAITS,
)
add(
    "rao_blackwell",
    lambda key: jmc.rao_blackwell(key, jnp.cos, standard(), num_samples=10**7),
    goals=NO_WAITS,
)
add(
    "running_expectation",
    lambda key: jmc.running_expectation(key, jnp.cos, standard(), num_samples=10**7),
    goals=NO_WAITS,
)
add(
    "expectation_until",
    lambda key: jmc.expectation_until(key, jnp.cos, standard(), stderr=1e-4, max_samples=10**9),
)


def digital(key, t, num_samples=10**7):
    return jmc.expectation(key, lambda z: t * (z + t > 0), standard(), num_samples=num_samples)


add(
    "gradient across a jump",
    lambda key, t: jax.grad(lambda t: digital(key, t).value)(t),
    inputs=((),),
    goals=NO_WAITS,
)
add(
    "derivative",
    lambda key, t: jmc.derivative(key, lambda *a: digital(*a, 10**5), t),
    inputs=((),),
    goals=NO_WAITS,
)

# Importance sampling


def tail(check_tails):
    return many(lambda key: jmc.problems.normal_tail(key, num_samples=4096, check_tails=check_tails), 4096)


def weighted(key):
    sample = jmc.importance_sample(key, normal, d.Laplace(jnp.zeros(DIMENSION), 1.0), num_samples=2**20)
    return sample.expectation(lambda x: x), sample.log_evidence


def resampled(method):
    return lambda key, x, log_weights: jmc.WeightedSample(x, log_weights).resample(key, len(x), method)


add("importance runs", tail(True), goals=NO_WAITS, is_headline=True)
add("importance runs, no tail check", tail(False), goals=NO_WAITS)
add("importance_sample", weighted, goals=NO_WAITS)
add(
    "evidence_bound",
    lambda key: jmc.evidence_bound(key, normal, standard(DIMENSION), num_samples=2**16, num_particles=16),
    goals=NO_WAITS,
)
MILLION = ((2**20,), (2**20,))
add("smooth", lambda key, x, w: jmc.WeightedSample(x, w).smooth(), inputs=MILLION, goals=NO_WAITS)
add("quantile", lambda key, x, w: jmc.WeightedSample(x, w).quantile(0.9), inputs=MILLION, goals=NO_WAITS)
for method in ("systematic", "stratified", "residual", "multinomial"):
    options = {"goals": NO_WAITS, "is_headline": method == "systematic"}
    add(f"resample, {method}", resampled(method), inputs=MILLION, **options)
add("resample, many runs", many(resampled("systematic")), inputs=((4096,),) * 2, goals=NO_WAITS)
add(
    "laplace_proposal",
    lambda key, x: jax.vmap(lambda x: jmc.laplace_proposal(lambda y: jnp.sum(x * y - jnp.exp(y)), 0 * x))(x),
    inputs=((RUNS, DIMENSION),),
)
add(
    "refit_proposal",
    lambda key: jmc.refit_proposal(key, normal, standard(DIMENSION), num_samples=2**16),
)
add(
    "fit_proposal",
    lambda key: jmc.fit_proposal(
        key,
        normal,
        lambda m: d.Normal(m, 1.0),
        jnp.ones(10),
        optax.adam(0.05),
        num_steps=200,
        num_samples=2**14,
    ),
    200,
    goals=NO_WAITS,
)

# Exact draws


def rejection(num_samples, **options):
    return lambda key: jmc.rejection_sample(
        key, normal, d.Laplace(0.0, 1.0), num_samples=num_samples, **options
    )


def adaptive(key, shape, num_samples):
    return jmc.adaptive_rejection_sample(
        key, lambda x: shape * jnp.log(x) - x, num_samples=num_samples, low=0.0
    )


add("rejection_sample", rejection(10**6), is_headline=True)
add("rejection_sample, squeeze", rejection(10**6, log_bound=1.2, log_squeeze_fn=lambda x: -x * x))
add("rejection_sample, many runs", many(rejection(1000, log_bound=1.2)))
add("adaptive_rejection_sample", lambda key: adaptive(key, 2.0, 10**6))
add(
    "adaptive_rejection_sample, many densities",
    lambda key, shapes: jax.vmap(lambda *a: adaptive(*a, 1))(jax.random.split(key, len(shapes)), shapes),
    inputs=((20_000,),),
)
add("hit_or_miss", lambda key: jmc.hit_or_miss(key, jnp.log, 0.0, 1.0, num_samples=10**6, log_height=0.0))
add(
    "restricted_sample",
    lambda key: jmc.restricted_sample(key, lambda x: x[0] > 1, standard(2), num_samples=10**6),
)
add("normal_tail_sample", lambda key: jmc.normal_tail_sample(key, 4.5, num_samples=10**6))

# State-space models


def volatility(scale):
    return jmc.filtering.Model(
        d.Normal(0.0, scale),
        lambda x, t: d.Normal(0.95 * x, scale),
        lambda x, t: d.Normal(0.0, jnp.exp(x / 2)),
    )


def filtered(key, series, scale, num_particles=2**16):
    return jmc.filtering.particle_filter(key, volatility(scale), series, num_particles=num_particles)


def filter_score(key, series, scale):
    return jax.grad(lambda scale: filtered(key, series, scale).log_likelihood.value)(scale)


def smoothed(key, series, scale):
    return jmc.filtering.particle_smoother(
        key, volatility(scale), series, num_particles=2**14, num_paths=1024
    )


def particle_mcmc(key, series, scale):
    kernel = mcmc.pseudo_marginal(lambda key, x: filtered(key, series, x, 256).log_likelihood.value, 0.1)
    return mcmc.sample(key, kernel, scale, num_samples=100, num_warmup=0, num_chains=256)


SERIES = {"inputs": ((STEPS,), ()), "goals": NO_WAITS}
add("particle_filter", filtered, STEPS, **SERIES)
add("particle_filter, 64 at once", many(lambda *args: filtered(*args, 1024), 64), STEPS, **SERIES)
add("particle_filter, gradient", filter_score, STEPS, **SERIES)
add("particle_smoother", smoothed, STEPS, **SERIES)
add("pseudo_marginal, of filters", particle_mcmc, 100 * STEPS, **SERIES)

# Distributions, by each way of drawing

for name, build in {
    "Gamma": lambda a: d.Gamma(a, 1.0),
    "Beta": lambda a: d.Beta(a, 2.0),
    "Binomial": lambda a: d.Binomial(100, a),
    "Poisson": lambda a: d.Poisson(a),
    "TruncatedNormal": lambda a: d.TruncatedNormal(0.0, 1.0, a),
    "Truncated": lambda a: d.Truncated(d.Exponential(a), 1.0, 2.0),
    "MultivariateStudentT": lambda a: d.MultivariateStudentT(a, jnp.zeros(DIMENSION), a * jnp.eye(DIMENSION)),
    "Mixture": lambda a: d.Mixture([a, 1.0], [d.Normal(0.0, a), d.Cauchy(0.0, 1.0)]),
    "from_logdensity": lambda a: d.from_logdensity(lambda x: -a * x**4),
}.items():
    add(name, lambda key, a, build=build: build(a).sample(key, (2**20,)), inputs=((),))
