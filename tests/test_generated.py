"""The quick part of `python -m benchmarks.generated`, under a fixed seed, and the command's own logic."""

import inspect
import math
import re

import pytest

import jmc
from benchmarks.generated import GENERATORS
from benchmarks.generated.kinds import METHODS, kind_of
from benchmarks.generated.problem import Case, Generator, Problem
from benchmarks.generated.report import shortfalls, table, worst_script
from benchmarks.generated.running import Verdict, errors_from, run_program

SEED = 1560291609


def fault(name, index, reason):
    return pytest.param(
        name, index, marks=pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)
    )


def dear(name, index):
    return pytest.param(name, index, marks=pytest.mark.thorough)


PROGRAMS = [
    ("expectation: products", 0),
    ("expectation: mixtures", 0),
    ("integrate, sobol: products", 0),
    ("quantile: products", 0),
    ("importance_expectation: products", 0),
    dear("rejection_sample: forbidden regions", 0),
    ("robbins_monro: products", 0),
    ("monte_carlo_test: counts", 0),
    dear("jax.grad: t in the function", 0),
    dear("jax.grad: t in the distribution", 0),
    ("jax.grad: t in a simulator", 0),
    ("integrate, vegas: singular limits", 0),
    ("quantile: counts", 0),
    ("WeightedSample.quantile: counts", 0),
    dear("smc: products", 0),
    dear("rare_event: series systems", 0),
    ("anneal: tours", 4),
    dear("ising.sample: small models", 0),
    ("particle_filter: linear models", 0),
    ("bridge_sampling: counts", 0),
    dear("hmc: angles", 0),
    ("jax.grad: t in the function", 3),
    ("jax.grad: t in the function", 9),
    fault("random_walk: mixtures", 0, "in 8 dimensions, no start or ray comes near a narrow mode"),
]


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("name", "index"), PROGRAMS)
def test_unflagged_runs_are_right(name, index):
    outcomes = run_program(GENERATORS[name], SEED, index)
    assert not worst_script(outcomes), worst_script(outcomes)
    assert any(outcome.verdict is Verdict.RIGHT for outcome in outcomes)


def outcomes_of(body, answer=1.0, num_cases=1):
    problem = Problem(body, lambda random: Case({"a": 2.0}, answer))
    return run_program(Generator("method", "family", lambda random: problem, num_cases=num_cases), 0, 0)


@pytest.mark.parametrize(
    ("body", "verdict"),
    [
        ("return jmc.Estimate(a, 0.3, 9, 9.0, 0)", Verdict.RIGHT),
        ("return jmc.Estimate(a, 0.1, 9, 9.0, 0)", Verdict.WRONG),
        ("return jmc.Estimate(a, jnp.nan, 9, 9.0, 0)", Verdict.WRONG),
        ("return jmc.Estimate(a, 0.1, 9, 9.0, 32)", Verdict.FLAGGED),
        ("return jmc.expectation(key, abs, jd.Normal(), num_samples=0)", Verdict.REFUSED),
        ("return jnp.zeros(2) + jnp.zeros(3)", Verdict.CRASHED),
        ("return jmc.Estimate(jax.pure_callback(lambda _: 1 // 0, a, a), 0.3, 9, 9.0, 0)", Verdict.CRASHED),
    ],
)
def test_each_verdict_is_reached(body, verdict):
    assert [outcome.verdict for outcome in outcomes_of(body)] == [verdict]


def test_each_side_of_an_interval_has_its_own_error():
    assert errors_from(3.0, 0.0, 1.0, 0.5, 3.0) == pytest.approx(1.96, abs=0.01)
    assert errors_from(0.0, 0.0, 1.0, 0.5, 3.0) == pytest.approx(3.92, abs=0.01)
    assert errors_from(1.1, 0.0, 1.0, 1.0, 1.0) == math.inf and errors_from(1.1, 0.2, 1.0, 1.0, 1.0) == 0


def test_coverage_counts_only_unflagged_runs():
    narrow = outcomes_of("return jmc.Estimate(a, 0.3, 9, 9.0, 0)", num_cases=10)
    flagged = outcomes_of("return jmc.Estimate(a, 9.0, 9, 9.0, 32)", num_cases=200)
    assert shortfalls(narrow + flagged) == ["low coverage"] and not shortfalls(flagged)
    assert "| 210 | 10 | 200 | 0 | 0 | 0 | 0.0% | low coverage |" in table("", {"all": narrow + flagged})


def test_the_script_of_a_failure_repeats_it(capsys):
    outcomes = outcomes_of(
        "return jmc.expectation(key, lambda x: a + x, jd.Normal(), num_samples=99)", answer=5.0
    )
    script = worst_script(outcomes)
    exec(script, namespace := {})
    assert "benchmarks" not in script and f"got {float(namespace['result'].value):.7g}," in script
    assert "Estimate" in capsys.readouterr().out


def test_a_seed_gives_the_same_problems_again_and_another_gives_others():
    def cases(seed):
        generator = GENERATORS["rare_event: heavy tails"]
        random = generator.random(seed, 0)
        return generator.make(random).draw_case(random)

    assert cases(1) == cases(1) != cases(2)


def test_every_generator_is_of_a_kind_and_every_kind_has_one():
    assert set(map(kind_of, GENERATORS)) == set(METHODS)


def test_every_estimator_and_sampler_has_a_generator():
    methods = {name for name in GENERATORS for name in re.split(r"[,:.] ?", name)}
    public = [(module, name) for module in (jmc, jmc.mcmc) for name in module.__all__]
    functions = {name for module, name in public if inspect.isfunction(getattr(module, name))}
    parts = {
        "check",
        "load",
        "replicate",
        "sample",
        "exact_block",
        "metropolis_block",
        "adaptive_rejection_block",
    }
    assert not functions - methods - parts
