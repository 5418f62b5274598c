"""Random functions of a draw and a parameter, made of whatever in JAX takes floats and gives numbers."""

import functools
import warnings

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks.generated.problem import Random, pick

MODULES = {"jnp": jnp, "jax.nn": jax.nn, "lax": lax}
# These touch files or settings, or have no value or derivative that is the same in both precisions.
LEFT_OUT = {
    *("save", "savez", "load", "fromfile", "printoptions", "set_printoptions", "empty", "empty_like"),
    *("nextafter", "spacing", "finfo", "isclose", "allclose", "rng_uniform", "stop_gradient"),
}
# Ways to call a function on the numbers a, b and c.
ARGUMENTS = (
    "{a}",
    "{a}, {b}",
    "{a}, {b}, {c}",
    "jnp.stack([{a}, {b}, {c}])",
    "jnp.stack([{a}, {b}, {c}]), 0",
    "jnp.stack([{a}, {b}]), jnp.stack([{b}, {c}])",
    "jnp.array([[{a}, {b}], [{c}, 1.0]])",
)
# Ways in which people write kinks and branches, which one call with plain arguments does not give.
IDIOMS = (
    *("jnp.maximum({a}, 0)", "jnp.minimum({a}, {b})", "jnp.clip({a}, 0, 1)", "jax.nn.relu({a})", "{a} * {b}"),
    *("{a} > 0", "{a} >= {b}", "{a} == 0", "{a} != {b}", "{a}.astype(bool)", "{a}.astype(int)", "{a} % 1"),
    "jnp.where({a} > 0, {b}, {c})",
    "{a} / abs({b})",
    "jnp.tanh({a} / {b})",
    "jnp.isnan(jnp.log({a}))",
    "jnp.nan_to_num(jnp.sqrt({a}), nan=0.5)",
    "jnp.where({a} > 0, jnp.sqrt(jnp.where({a} > 0, {a}, 1)), 0)",
    "jnp.interp({a}, jnp.arange(3.0), jnp.array([1.0, 2.0, 0.5]), left=0)",
    "jnp.array([0.3, 1.0, -1.0])[jnp.searchsorted(jnp.array([-0.5, 0.5]), {a})]",
    "jnp.linalg.slogdet(jnp.array([[{a}, {b}], [{c}, 1.0]]))[0]",
    "lax.cond({a} > {b}, lambda: {c}, lambda: -{a})",
    "lax.fori_loop(0, 3, lambda _, x: jnp.where(x > 0, x - 0.7, x + {b}), {a})",
    "lax.while_loop(lambda n: (n < 4) & (n < {a}), lambda n: n + 1, 0)",
    "jax.checkpoint(lambda x: x > 0)({a})",
    "jax.jit(lambda x: jnp.floor(2 * x))({a})",
)


@functools.cache
def vocabulary() -> tuple[tuple[str, ...], ...]:
    """For each function that applies, the source of each way to get one real number from it."""
    found = []
    for prefix, module in MODULES.items():
        for name in sorted(set(dir(module)) - LEFT_OUT):
            if name.startswith("_") or isinstance(vars(module).get(name), type):
                continue
            with warnings.catch_warnings(action="error"):  # so that what is deprecated is left out
                calls = [_as_number(f"{prefix}.{name}({arguments})") for arguments in ARGUMENTS]
            if calls := tuple(filter(None, calls)):
                found.append(calls)
    return tuple(found)


def _as_number(call: str) -> str | None:
    """`call`, made to give one real number; or None if it does not run, or ignores its arguments."""
    fn = eval(f"lambda a, b, c: {call.format(a='a', b='b', c='c')}", {"jax": jax, "jnp": jnp, "lax": lax})
    try:
        program, result = jax.make_jaxpr(fn, return_shape=True)(0.5, 0.5, 0.5)
    except Exception:
        return None
    if isinstance(result, tuple | list) and result:
        call, result = f"{call}[-1]", result[-1]
    if not program.eqns or not getattr(result, "size", 0) or result.dtype.kind not in "bif":
        return None
    return f"{call}.ravel()[-1]" if result.shape else call


def composition(random: Random, has_parameter: bool) -> str:
    """The body of a function of the draws x and y, and perhaps of t. Later lines reuse earlier values."""
    first = pick(
        random,
        ("x - t", "t * x + y", "x * y + t", "t * t - x * x - y * y")
        if has_parameter
        else ("x", "x - y", "x - 0.7"),
    )
    lines, names = [f"v0 = {first}"], ["x", "y", "0.3", "-1.0", *["t"] * has_parameter, "v0"]
    for index in range(1, random.integers(2, 6)):
        operation = pick(random, IDIOMS if random.random() < 0.5 else pick(random, vocabulary()))
        # The newest value always takes part, so that no line is dead.
        operands = {"a": names[-1], "b": pick(random, names), "c": pick(random, names)}
        operands = {hole: x if x[0].isalpha() else f"jnp.array({x})" for hole, x in operands.items()}
        lines.append(f"v{index} = jnp.asarray({operation.format(**operands)}, float)")
        names.append(f"v{index}")
    result = pick(random, ("{a}", "{a}", "{a} * {b}", "{a} + {b}")).format(a=names[-1], b=pick(random, names))
    return "\n".join([*lines, f"return {result}"])
