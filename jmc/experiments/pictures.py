"""The pictures of built-in problems, which show what their outputs alone cannot: how a run went."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import plot
from jmc.distributions import Exponential, Normal, Uniform
from jmc.exact.regions import normal_tail_sample
from jmc.importance.importance_sampling import importance_sample
from jmc.integration.sequential import running_expectation
from jmc.problems import assignments, inference, modes, posteriors, regression, spins, tours
from jmc.problems.problem import Values
from jmc.tempering.smc import smc

Picture = tuple[str, Callable[..., Any]]  # a name, and a function that draws on the axes `ax`

MAX_DRAWS, NUM_RECORDS = 100_000, 300


def _darts(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    options = {"num_samples": min(params["num_samples"], MAX_DRAWS), "method": params["method"]}
    if params["method"] != "vegas":
        path = running_expectation(key, lambda x: jnp.sum(x**2) <= 1, Uniform(np.zeros(2), 1.0), **options)
        yield "running_estimate", functools.partial(plot.running_estimate, path, known=known.get("value"))


def _normal_tail(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    proposal, size = Exponential(1.0, loc=params["threshold"]), min(params["num_samples"], MAX_DRAWS)
    sample = importance_sample(key, Normal(0.0, 1.0).log_prob, proposal, num_samples=size)
    yield "weights", functools.partial(plot.weights, sample)


def _normal_tail_draws(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    draws = normal_tail_sample(key, low := params["low"], num_samples=min(params["num_samples"], MAX_DRAWS))

    def draw(ax: Any) -> None:
        _, x, _ = ax.hist(np.asarray(draws.samples), bins=80, density=True, alpha=0.6, label="draws")
        ax.plot(
            x, np.exp(Normal(0.0, 1.0).log_prob(x) - jax.scipy.special.log_ndtr(-low)), "k", label="target"
        )
        ax.set(xlabel="x", ylabel="density")
        ax.set_title(f"acceptance rate {float(draws.acceptance_rate):.1%}", fontsize="medium")
        ax.legend()

    if not draws.status:
        yield "draws", draw


def _eight_schools(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    chains = posteriors.eight_schools_chains(key, **params)
    yield "traces", lambda ax: plot.traces(chains, ax=ax).set_ylabel("mu")


def _t_quantile(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    root = inference.t_quantile_search(key, **params, trace_every=max(params["num_steps"] // 1000, 1))
    yield "root_path", functools.partial(plot.root_path, root, known=known.get("value"))


def _poisson_test(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    keys = jax.random.split(key, min(params["num_samples"], MAX_DRAWS))
    simulated = jax.jit(jax.vmap(lambda key: inference.poisson_ratio(inference.poisson_counts(key))))(keys)

    def draw(ax: Any) -> None:
        values, counts = np.unique(simulated, return_counts=True)
        ax.step(values, np.cumsum(counts[::-1])[::-1] / len(keys), label="simulated under the null")
        ax.plot(values, jax.scipy.stats.chi2.sf(values, 1), "k--", linewidth=1, label="chi-squared")
        ax.axvline(stored["statistic"][0], color="C1", label="observed")
        ax.set(xlabel="likelihood-ratio statistic", ylabel="share at least as large", yscale="log")
        ax.legend()

    yield "null_distribution", draw


def _annealing_path(search: Callable[..., Any], key: Array, params: Values, known: Values) -> Picture:
    found = jax.jit(jax.vmap(lambda key: search(key, params, NUM_RECORDS)))(jax.random.split(key, 4))
    return "annealing_path", functools.partial(plot.annealing_path, found, known=known.get("energy"))


def _variable_selection(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    yield _annealing_path(regression.search, key, params, known)


def _shortest_tour(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    yield _annealing_path(tours.search, key, params, known)
    places, lengths = tours.instance(params["path"]).places, stored["energy"]
    if places is not None and not np.isnan(lengths).all():
        yield "tour", functools.partial(plot.tour, places, stored["position"][np.nanargmin(lengths)])


def _search_pictures(
    search: Callable[..., Any], output: str, key: Array, params: Values, stored: Values, known: Values
) -> Iterator[Picture]:
    def draw(ax: Any) -> None:
        values = stored[output][np.isfinite(stored[output])]
        ax.ecdf(values, complementary=output == "cut")
        ax.set(xlabel=output, ylabel="share of runs at least as good", yscale="log")

    yield _annealing_path(search, key, params, known)
    if np.isfinite(stored[output]).any():
        yield "runs_as_good", draw


def _three_modes(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    sample = smc(key, *modes.mixture(params["dimension"]), num_particles=params["num_particles"])
    yield "particles", functools.partial(plot.particles, sample)


def _egg_box(key: Array, params: Values, stored: Values, known: Values) -> Iterator[Picture]:
    chains = modes.egg_box_chains(key, **params)
    yield "ladder", functools.partial(plot.ladder, chains)
    yield "traces", functools.partial(plot.traces, chains)


# Each takes a key, all parameters, the point's stored outputs and its known answers.
PICTURES: dict[str, Callable[[Array, Values, Values, Values], Iterator[Picture]]] = {
    "assignment": functools.partial(_search_pictures, assignments.search, "energy"),
    "darts": _darts,
    "egg_box": _egg_box,
    "eight_schools": _eight_schools,
    "max_cut": functools.partial(_search_pictures, spins.search_cuts, "cut"),
    "normal_tail": _normal_tail,
    "normal_tail_draws": _normal_tail_draws,
    "poisson_test": _poisson_test,
    "qubo": functools.partial(_search_pictures, spins.search_bits, "energy"),
    "shortest_tour": _shortest_tour,
    "t_quantile": _t_quantile,
    "three_modes": _three_modes,
    "variable_selection": _variable_selection,
}
