"""What jmc believes of each class of NumPyro, distrax and TFP, held to the library's own draws.

A sampler that loops takes seconds to compile, so such a class is only traced unless JMC_EVERY_CLASS=1 is set.
Set it when a library is upgraded, or an entry of `jmc.distributions.adapter.families` changes.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jmc.distributions import adapter
from jmc.distributions.adapter import families
from tests.distributions.foreign_classes import CANNOT_BUILD, CLASSES, build
from tests.distributions.quick import quick_jit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
COUNT, STEP = 2000, 0.1


def flat(draws):
    return jnp.concatenate([leaf.reshape(COUNT, -1).astype(float) for leaf in jax.tree.leaves(draws)], axis=1)


def is_integer(leaf):
    return not jnp.issubdtype(leaf.dtype, jnp.floating)


def is_refused(use):
    try:
        use()
    except (TypeError, ImportError):  # NumPyro needs another library for some inverse CDFs
        return True
    return False


def test_every_class_that_jmc_lists_exists_and_is_built():
    assert families._FAMILIES.keys() | families.INVERTIBLE <= CLASSES.keys() - CANNOT_BUILD.keys()


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.thorough] * (place % 8 != 0))
        for place, kind in enumerate(sorted(CLASSES.keys() - CANNOT_BUILD.keys()))
    ],
)
def test_what_jmc_believes(kind):
    beliefs = {}

    def inspect(t):
        dist = build(kind, t)
        beliefs["is_checked"] = not is_refused(lambda: adapter.check_density("dist", dist))
        beliefs["is_discrete"] = adapter.is_discrete(dist)
        beliefs["is_reparameterized"] = adapter.is_reparameterized(dist)
        beliefs["type"] = adapter.draw_type(dist)
        beliefs["loops"] = "while[" in str(jax.make_jaxpr(lambda: adapter.draw(dist, jax.random.key(0)))())
        if beliefs["is_checked"]:
            assert adapter.has_density(dist)
            assert beliefs["is_discrete"] or not all(map(is_integer, jax.tree.leaves(beliefs["type"])))
            assert not (beliefs["is_discrete"] and beliefs["is_reparameterized"])
        else:
            # Nothing is believed of it, so there is nothing to run.
            assert not beliefs["is_reparameterized"]
            assert is_refused(lambda: adapter.from_uniforms(dist, jnp.full(beliefs["type"].shape, 0.5)))
            if beliefs["is_discrete"]:
                assert is_integer(beliefs["type"])
            else:
                assert any(isinstance(edge, jax.core.Tracer) for edge in adapter.edges(dist))

    jax.eval_shape(inspect, 1.0)
    if beliefs["is_checked"] and (os.environ.get("JMC_EVERY_CLASS") == "1" or not beliefs["loops"]):
        check_against_draws(kind, beliefs["type"], beliefs["is_discrete"], beliefs["is_reparameterized"])


def check_against_draws(kind, one, is_discrete, is_reparameterized):
    rng = np.random.default_rng(0)
    uniforms = jax.tree.map(lambda x: rng.uniform(1e-6, 1 - 1e-6, (COUNT, *x.shape)).astype("float32"), one)

    def draws_at(t):
        return adapter.draw(build(kind, t), jax.random.key(0), (COUNT,))

    @quick_jit
    def program(t, points, uniforms):
        dist, found = build(kind, t), {}
        if is_reparameterized:
            found["draws"], found["slopes"] = jax.jvp(draws_at, (t,), (jnp.ones_like(t),))
        else:
            found["draws"] = draws_at(t)
        found["heights"] = jax.vmap(lambda x: adapter.log_density(dist, x))(points)
        found["support"], found["edges"] = adapter.support(dist), adapter.edges(dist)
        is_refused(lambda: found.update(mapped=jax.vmap(lambda u: adapter.from_uniforms(dist, u))(uniforms)))
        return found

    def run(t, points):
        points = jax.tree.map(lambda x, like: np.asarray(x, like.dtype), points, one)
        return jax.tree.map(np.asarray, program(np.float32(t), points, uniforms))

    first = run(1, jax.tree.map(np.ones_like, uniforms))
    draws, x = first["draws"], np.asarray(flat(first["draws"]))
    below, above = run(1 - STEP, draws), run(1 + STEP, draws)

    assert is_discrete == np.all(x == np.round(x))
    assert np.all(np.isfinite(run(1, draws)["heights"]))
    low, high = first["support"]
    assert all(np.all((leaf >= low) & (leaf <= high)) for leaf in jax.tree.leaves(draws))
    if all(map(np.array_equal, below["edges"], above["edges"])):
        assert all(map(np.array_equal, below["support"], above["support"]))
        assert np.all(np.isfinite(below["heights"] + above["heights"]))
    if "mapped" in first:
        check_same_law(x, np.asarray(flat(first["mapped"])))
    if is_reparameterized:
        check_slopes(x, *(np.asarray(flat(y)) for y in (first["slopes"], below["draws"], above["draws"])))
    if x.shape[1] == 1:
        check_mass(
            x[:, 0], lambda points: run(1, points.reshape(draws.shape))["heights"], is_discrete, one.dtype
        )


def check_same_law(x, y):
    """Each coordinate agrees, and so do a sum and a difference, which see their dependence."""
    size = x.shape[1]
    for direction in [*np.eye(size), np.ones(size), (-1.0) ** np.arange(size)]:
        assert stats.ks_2samp(x @ direction, y @ direction, method="asymp").pvalue > 1e-6


def check_slopes(x, slopes, below, above):
    """The slope of E arctan(X) through the draws agrees with a central difference, of bias O(STEP^2)."""
    gaps = (np.arctan(above) - np.arctan(below)) / (2 * STEP) - slopes / (1 + x**2)
    assert np.all(abs(gaps.mean(axis=0)) < 5 * gaps.std(axis=0) / np.sqrt(COUNT) + STEP**2)


def check_mass(x, heights_at, is_discrete, dtype):
    """The density has mass 1 where the draws fall, and next to none beyond them."""
    if is_discrete:
        points = np.arange(COUNT) - 100.0
        widths = np.ones(COUNT)
        if np.issubdtype(dtype, np.floating):
            assert np.all(heights_at(points + 0.5) == -np.inf)
    else:
        beyond = stats.iqr(x) * np.geomspace(1e-4, 10, COUNT // 4)
        within = np.quantile(x, np.linspace(0, 1, COUNT // 2 + 1))
        ends = np.concatenate([x.min() - beyond[::-1], within, x.max() + beyond])
        points, widths = (ends[1:] + ends[:-1]) / 2, np.diff(ends)
    masses = np.exp(heights_at(points)) * widths
    if np.issubdtype(dtype, np.bool_):  # every other point is cast to True
        masses = masses[(points == 0) | (points == 1)]
    assert masses.sum() == pytest.approx(1, abs=0.02)
