"""What reading a program takes for continuous is so, and all else may jump."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.scipy import special, stats

from benchmarks.generated.expressions import vocabulary
from jmc import distributions as d
from jmc.autodiff import primitives
from jmc.autodiff.jumps import may_jump
from jmc.backend import programs

V = np.array([0.5, -1.0, 2.0])
LISTED = {*primitives.CONTINUOUS, *primitives.CONTINUOUS_RESULT}
FOLLOWED = {*programs.CALLS, *programs.CUSTOM_RULES, "scan", "while", "cond", "stop_gradient"}


def jumps(fn):
    """Of a function of the draw less the parameter."""
    return may_jump(lambda t, z: fn(z - t), 0.3, 1.0)


def stand_in(name):
    """A primitive of this name that maps floats to a float."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x, y: x)
    return lambda x: primitive.bind(jnp.exp(x), x)


def test_every_primitive_of_jax_that_is_not_listed_may_jump():
    gc.unfreeze()  # frozen objects are not listed
    names = {thing.name for thing in gc.get_objects() if issubclass(type(thing), Primitive)}
    gc.freeze()
    assert len(names) > 200 and {"atan2", "floor", "rem", "sign", "nextafter"} <= names - LISTED
    assert not [
        name for name in {*names, "a_future_primitive"} - LISTED - FOLLOWED if not jumps(stand_in(name))
    ]


@pytest.mark.thorough
def test_every_function_of_jax_that_is_taken_for_continuous_is_so():
    """On a fine grid, a jump is a change far greater than those beside it. A pole is no jump."""
    grid, num_checked = np.linspace(-3.01, 3, 20_001), 0
    for calls in vocabulary():
        source = calls[0].format(a="x", b="(0.4 - 0.7 * x)", c="(0.5 * x + 0.6)")
        fn = eval(f"lambda x: jnp.asarray({source}, float)", {"jax": jax, "jnp": jnp, "lax": jax.lax})
        if jumps(lambda x, fn=fn: jnp.tanh(fn(x))):
            continue
        with jax.enable_x64(True):
            changes = abs(np.diff(np.tanh(jax.lax.map(fn, grid, batch_size=339))))
        assert not np.any(changes[1:-1] > 0.01 + 20 * np.maximum(changes[:-2], changes[2:])), source
        num_checked += 1
    assert num_checked > 150


ACTIVATIONS = (
    "celu elu gelu hard_sigmoid hard_swish hard_tanh leaky_relu log_sigmoid mish relu relu6 selu silu"
)
CONTINUOUS = {
    **{
        name: getattr(jax.nn, name)
        for name in f"{ACTIVATIONS} soft_sign softplus sparse_plus squareplus".split()
    },
    **{
        name: getattr(special, name)
        for name in ("ndtr", "log_ndtr", "ndtri", "erf", "gammaln", "logit", "i0")
    },
    "softmax": lambda x: jax.nn.softmax(jax.nn.relu(V * x)),
    "log_softmax": lambda x: jax.nn.log_softmax(V * x),
    "logsumexp": lambda x: jax.nn.logsumexp(V * x),
    "layer norm": lambda x: jax.nn.standardize(jax.nn.relu(V * x)),
    "sort": lambda x: jnp.sort(V * x),
    "norm": lambda x: jnp.linalg.norm(V + x),
    "a bounded quotient": lambda x: jnp.tanh(x / (1 + x**2)),
    "a ratio of prices": lambda x: jnp.maximum(jnp.exp(x) / (2 * jnp.exp(-x)) - 1, 0),
    "a pole that stays one": lambda x: 1 / x + x,
    "a scan": lambda x: jax.lax.scan(lambda y, v: (jnp.maximum(y + v * x, 0), None), 0.0, V)[0],
    "a normal's CDF": lambda x: d.Normal().cdf(x) + stats.norm.cdf(x),
    "a hierarchical density": lambda x: jnp.exp(d.Normal(x, jnp.exp(x)).log_prob(V)),
    "a logistic likelihood": lambda x: jnp.exp(d.Bernoulli(jax.nn.sigmoid(x)).log_prob(1)),
    "a log-density with an edge": lambda x: d.Gamma(2.0).log_prob(x) + d.Exponential().log_prob(x),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_common_continuous_functions_keep_plain_autodiff(name):
    assert not jumps(CONTINUOUS[name])


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: abs(x) * (1 / x),
        lambda x: x * jax.lax.rsqrt(x * x),
        lambda x: abs(1 / x + 1) - abs(1 / x),
        lambda x: jnp.exp(-1 / x),
        lambda x: jnp.where(x > 0, x * (1 / x), 0),
        lambda x: jnp.clip(jnp.tan(x), -1, 1),
        lambda x: 0.0 ** jnp.maximum(x, 0),
        lambda x: jnp.isinf(jnp.exp(100 * x)),
        lambda x: jnp.isnan(jnp.where(x > 0, 1.0, jnp.nan)),
        lambda x: jnp.exp(jnp.where(x > 0, 0.0, -jnp.inf)),
        lambda x: jnp.sqrt(-1 + 1j * x).imag,
        lambda x: jnp.arctan(jnp.linalg.solve(x * jnp.eye(2), jnp.ones(2))),
        lambda x: jnp.linalg.eigh(jnp.diag(jnp.stack([x, -x])))[1],
        lambda x: jax.lax.top_k(V * x, 1)[1],
        lambda x: jax.lax.sort((V * x, V), num_keys=1)[1],
        lambda x: jax.lax.fori_loop(0, 3, lambda _, pair: (x, jnp.tanh(1 / pair[0])), (1.0, 1.0))[1],
    ],
)
def test_a_jump_made_of_continuous_operations_is_found(fn):
    assert jumps(fn)


def test_a_step_that_no_parameter_moves_or_no_draw_crosses_is_harmless():
    assert not may_jump(lambda t, z: t * jnp.floor(z) + jnp.where(t > 0, z, -z) + t / z, 0.3, 1.0)
