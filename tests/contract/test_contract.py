"""What every sampler promises, whatever its method."""

import functools
import importlib
import pathlib
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

CASES = [
    case
    for path in sorted(pathlib.Path(__file__).parent.glob("cases_*.py"))
    for case in importlib.import_module(f"tests.contract.{path.stem}").CASES
]


def philox(seed):
    return jax.random.key(seed, impl="philox4x32")


def outputs(result):
    """What a user reads from a result, as a pytree of arrays."""
    if hasattr(result, "reported"):
        return {name: getattr(result, name) for name in (*result.reported, "status")}
    return result


def assert_same(actual, expected):
    """Equal but for rounding, which differs from one compiled program to another."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=1e-4 * np.max(np.abs(b.astype(float)), initial=0))


def failed(out):
    if isinstance(out, dict) and "status" in out:
        assert out["status"].dtype == jnp.int32
        return bool(np.any(out["status"]))
    return any(np.isnan(leaf).any() or np.all(leaf == -1) for leaf in jax.tree.leaves(out))


def lane(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


class Subject:
    """A case, with the compiled programs that several tests share."""

    def __init__(self, case):
        self.case = case
        self.jitted = jax.jit(self.run)
        self.xs = np.float32([case.good[0], case.bad, case.good[1]])

    def run(self, key, x):
        return outputs(self.case.run(key, x))

    @functools.cached_property
    def looped(self):
        return [self.jitted(philox(i), x) for i, x in enumerate(self.xs)]

    @functools.cached_property
    def vmapped(self):
        # The result itself crosses the boundary, so it must be a pytree that takes a batch axis.
        return outputs(jax.jit(jax.vmap(self.case.run))(jax.vmap(philox)(jnp.arange(3)), self.xs))


@pytest.fixture(
    scope="module",
    params=[pytest.param(case, id=case.name, marks=pytest.mark.xdist_group(case.name)) for case in CASES],
)
def subject(request):
    yield Subject(request.param)
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.faithful
def test_succeeds_in_float32(subject):
    assert not failed(subject.looped[0]) and not failed(subject.looped[2])
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(subject.looped[0]))


@pytest.mark.thorough
def test_eager_equals_jit(subject):
    assert_same(subject.run(philox(0), jnp.float32(subject.xs[0])), subject.looped[0])


@pytest.mark.slow
@pytest.mark.faithful
def test_vmap_equals_a_loop_and_a_failed_lane_leaves_the_others_intact(subject):
    assert failed(lane(subject.vmapped, 1)) and failed(subject.looped[1])
    for index in (0, 2):
        assert_same(lane(subject.vmapped, index), subject.looped[index])


@pytest.mark.slow
def test_results_of_separate_calls_do_not_retrace_what_reads_them(subject):
    """That fails if the structure of a result holds a fresh function or a value, or its types vary."""
    chex.clear_trace_counter()
    read = jax.jit(chex.assert_max_traces(lambda result: jax.tree.leaves(result), n=1))
    for seed, x in enumerate(subject.case.good):
        read.trace(jax.eval_shape(lambda key, x=x: subject.case.run(key, jnp.float32(x)), philox(seed)))


@pytest.mark.thorough
def test_float64_inside_scan_with_a_legacy_key(subject, x64):
    def step(key, x):
        key, run_key = jax.random.split(key)
        return key, subject.run(run_key, x)

    _, out = jax.lax.scan(step, jax.random.PRNGKey(0), jnp.array(subject.case.good))
    assert not failed(lane(out, 0)) and not failed(lane(out, 1))
    assert not any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(out))


@pytest.mark.slow
def test_a_float64_result_holds_no_float32_even_out_of_sight(subject, x64):
    result = jax.eval_shape(subject.case.run, philox(0), jnp.float64(subject.case.good[0]))
    assert not any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(result))


def test_no_key_is_used_twice(subject):
    with jax.debug_key_reuse(True):
        jax.make_jaxpr(lambda key, x: subject.run(key, x))(jax.random.key(0), subject.xs[0])


def in_shard_map(fn, varies):
    """`fn(key, x)` in a user's `shard_map`, with its default checks and one argument split."""
    split = jax.P("devices")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))

    def share(key, x):
        out = fn(key[0], x[0])
        return jax.tree.map(lambda leaf: leaf[None], out)

    specs = (split if varies == "key" else jax.P(), split if varies == "x" else jax.P())
    shared = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=split)
    return lambda key, x: jax.tree.map(lambda leaf: leaf[0], shared(key[None], jnp.asarray(x)[None]))


@pytest.mark.slow
def test_traces_inside_shard_map_with_one_key_for_all_devices(subject):
    jax.eval_shape(in_shard_map(subject.run, "x"), philox(0), subject.xs[0])


@pytest.mark.thorough
def test_shard_map_equals_jit(subject):
    assert_same(jax.jit(in_shard_map(subject.run, "key"))(philox(0), subject.xs[0]), subject.looped[0])


@pytest.mark.thorough
@pytest.mark.parametrize("platform", ["gpu", pytest.param("tpu", marks=pytest.mark.thorough)])
def test_an_accelerators_branch_gives_the_same_answers(subject, platform, trace_for):
    """The cases are too small for block sizes to differ, so even the draws are the same."""
    expected = subject.looped
    trace_for(platform)
    lowered = jax.jit(jax.vmap(subject.run)).lower(jax.vmap(philox)(jnp.arange(3)), subject.xs)
    text = lowered.as_text()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    rounded = [line for line in text.splitlines() if re.search(r"dot_general.*xf32>", line)]
    assert all("HIGHEST" in line for line in rounded), "a float32 matmul would be rounded"
    runs = lowered.compile()(jax.vmap(philox)(jnp.arange(3)), subject.xs)
    assert failed(lane(runs, 1))
    for index in (0, 2):
        assert_same(lane(runs, index), expected[index])
