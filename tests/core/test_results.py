import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status
from jmc.core.status import MESSAGES
from jmc.core.trees import invalidate


def estimate(status=0, **fields):
    return jmc.Estimate(
        jnp.array(1.0), jnp.array(0.5), jnp.array(100), jnp.array(25.0), jnp.array(status), **fields
    )


@pytest.mark.parametrize("df", [1.0, 7.0, np.inf])
def test_interval_is_students_also_at_a_traced_level(df):
    levels = np.array([0.1, 0.5, 0.95, 0.999])
    intervals = jax.jit(jax.vmap(estimate(df=df).interval))(levels)
    np.testing.assert_allclose(intervals, stats.t.interval(levels, df, 1.0, 0.5), rtol=1e-4)


def test_a_level_in_percent_is_refused():
    with pytest.raises(ValueError, match="level"):
        estimate().interval(95)


def test_check_gives_cause_remedy_and_count():
    sound = estimate()
    assert jmc.check(sound) is sound and sound.rne == 0.25
    with pytest.raises(jmc.SamplingError, match="2 of 3 runs failed") as caught:
        jmc.check({"fine": sound, "not": estimate([0, 16, 48])})
    assert caught.value.status == Status.HEAVY_TAILS | Status.LOW_ESS
    assert f"LOW_ESS in 1 of 3 runs: {' '.join(MESSAGES[Status.LOW_ESS])}" in str(caught.value)


def test_check_refuses_what_it_cannot_read():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(jmc.check)(estimate())
    with pytest.raises(TypeError, match="must be a jmc result"):
        jmc.check(jnp.ones(3))


def test_repr_is_short_and_explains_flags():
    assert repr(estimate()) == "Estimate(value=1, stderr=0.5, ess=25, num_samples=100)"
    many = jax.tree.map(lambda leaf: jnp.repeat(leaf, 1000), estimate(16))
    assert "float32[1000]" in repr(many) and "HEAVY_TAILS in 1000 of 1000 runs" in repr(many)
    assert len(repr(many)) < 400
    assert repr(jax.eval_shape(estimate)) == "Estimate(<traced>)"


def test_the_bits_never_change_and_each_has_a_message():
    names = """INVALID_PARAMETER NOT_FINITE ZERO_WEIGHTS NO_VARIATION HEAVY_TAILS LOW_ESS BUDGET_EXHAUSTED
        BOUND_VIOLATED SQUEEZE_VIOLATED NOT_LOG_CONCAVE INVALID_START NAN_DENSITY NOT_MIXED NOT_CONVERGED
        NOT_A_PEAK INACCURATE DIVERGENT"""
    assert [Status[name] for name in names.split()] == [1 << bit for bit in range(17)]
    assert set(MESSAGES) == set(Status)


def test_an_invalid_indicator_is_nan_and_not_zero():
    marked = jax.jit(lambda x, is_invalid: invalidate(is_invalid, (x > 0).astype(float)))
    np.testing.assert_array_equal(
        marked(np.array([-1, -1, 1]), np.array([True, False, False])), [np.nan, 0, 1]
    )


def test_an_interval_reaches_past_the_rounding_of_its_value():
    low, high = jmc.Estimate(jnp.float32(1 - 2e-6), jnp.float32(1e-9), 100, 100.0, 0).interval()
    assert float(low) < 1 - 2e-6 < float(high) < float(low) + 3e-7
