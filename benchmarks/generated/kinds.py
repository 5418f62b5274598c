"""Related methods, which share a row of the shortest table."""

METHODS = {
    "Expectations and quantiles": (
        "expectation", "rao_blackwell", "expectation_until", "running_expectation", "quantile",
        "WeightedSample.quantile",
    ),
    "Integrals": ("integrate", "midpoint"),
    "Exact draws": (
        "rejection_sample", "hit_or_miss", "adaptive_rejection_sample", "from_logdensity",
        "restricted_sample", "normal_tail_sample",
    ),
    "Importance sampling and its proposals": (
        "importance_expectation", "importance_sample", "laplace_proposal", "refit_proposal", "fit_proposal",
        "defensive_mixture", "evidence_bound",
    ),
    "`hmc`, also of NumPyro models and angles": ("hmc", "periodic", "sample_numpyro"),
    "`random_walk`": ("random_walk",),
    "Other Markov chains": (
        "mala", "pseudo_marginal", "independent", "metropolis", "metropolis_hastings", "gibbs", "concatenate",
    ),
    "Bridge sampling": ("bridge_sampling",),
    "Tempering": ("smc", "parallel_tempering"),
    "Rare events": ("rare_event",),
    "Roots": ("robbins_monro", "saem", "samc"),
    "Tests and regions": ("monte_carlo_test", "power", "confidence_interval", "confidence_region"),
    "Annealing, where the answer is the optimum": ("anneal", "select_variables", "ising.anneal"),
    "`ising.sample`": ("ising.sample",),
    "Particle filters and smoothers": ("particle_filter", "particle_smoother"),
    "Derivatives": ("jax.grad", "derivative"),
}  # fmt: skip
_KINDS = {method: kind for kind, methods in METHODS.items() for method in methods}


def kind_of(generator: str) -> str:
    """The kind of a generator with a name such as "integrate, sobol: products"."""
    return _KINDS[generator.partition(":")[0].partition(",")[0]]
