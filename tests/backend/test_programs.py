"""Each thing that jmc assumes of JAX's traced programs. On a new JAX, a failure says what has changed."""

import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jmc
from jmc.autodiff.vouching import MARKS
from jmc.backend import loops, programs
from jmc.caching.traces import structure_of
from jmc.execution.compilation import compiled
from jmc.experiments.fingerprint import fingerprint

ROWS = np.arange(3, dtype=np.float32)


def find(name, program):
    return next(equation for equation in programs.equations(program) if equation.primitive.name == name)


def traced(name, fn, *args):
    """The first equation of this primitive in the trace of `fn`."""
    return find(name, jax.make_jaxpr(fn)(*(args or [1.0])))


def names(program):
    return [equation.primitive.name for equation in programs.equations(program)]


def with_sine_negated(equation, inputs):
    if programs.bodies(equation):
        return programs.interpret_inside(equation, inputs, with_sine_negated)
    return [-jnp.sin(*inputs)] if equation.primitive.name == "sin" else None


def with_jvp(fn):
    custom = jax.custom_jvp(fn)
    custom.defjvp(lambda primals, tangents: (fn(*primals), 7 * tangents[0]))
    return custom


def with_jvps(fn):
    custom = jax.custom_jvp(fn)
    custom.defjvps(lambda tangent, result, x: 7 * tangent)
    return custom


def with_vjp(fn):
    custom = jax.custom_vjp(fn)
    custom.defvjp(lambda x: (fn(x), None), lambda _, cotangent: (7 * cotangent,))
    return custom


def with_vmap(fn):
    custom = jax.custom_batching.custom_vmap(fn)
    custom.def_vmap(lambda size, is_batched, x: (fn(x), True))
    return custom


# Calls and custom rules


@pytest.mark.parametrize(
    ("wrap", "table"),
    [
        (jax.jit, programs.CALLS),
        (jax.checkpoint, programs.CALLS),
        (with_jvp, programs.CUSTOM_RULES),
        (with_vjp, programs.CUSTOM_RULES),
    ],
)
def test_a_call_runs_its_program_on_all_its_inputs(wrap, table):
    program = jax.make_jaxpr(lambda a, x: wrap(lambda x: a - 2 * x)(x))(1.0, 1.0)
    (equation,) = programs.jaxpr_of(program).eqns
    assert equation.primitive.name in table
    assert programs.is_jit(equation) == (wrap is jax.jit)
    assert programs.is_program(programs.called(equation))

    def inlined(equation, inputs):
        return programs.interpret(programs.called(equation), inputs, lambda *_: None)

    assert programs.interpret(program, [jnp.float32(9), jnp.float32(2)], inlined) == [5]


@pytest.mark.parametrize("wrap", [with_jvp, with_jvps, with_vjp])
def test_a_custom_rule_survives_evaluation_and_is_seen_as_python_code(wrap):
    program = jax.make_jaxpr(wrap(jnp.floor))(1.0)
    (equation,) = programs.jaxpr_of(program).eqns
    assert jax.grad(lambda x: programs.interpret(program, [x], with_sine_negated)[0])(1.5) == 7
    assert any(map(programs.python_code, programs.settings(equation).values()))


def test_what_a_custom_rule_closes_over_comes_first():
    equation = traced("custom_jvp_call", lambda a, x: with_jvp(lambda x: jnp.sum(a) * x)(x), ROWS, 1.0)
    assert programs.num_rule_constants(equation) == 1
    assert [x.aval.shape for x in equation.invars] == [(3,), ()]


@pytest.mark.parametrize("wrap", [with_jvp, with_jvps, with_vjp])
@pytest.mark.parametrize("form", ["plain", "evaluated again", "vectorised"])
def test_a_users_rule_for_a_function_of_jaxs_is_not_taken_for_jaxs(wrap, form):
    program = first = jax.make_jaxpr(wrap(jnp.floor))(1.0)
    if form == "evaluated again":
        program = jax.make_jaxpr(lambda x: programs.interpret(first, [x], lambda *_: None))(1.0)
    if form == "vectorised":
        program = jax.make_jaxpr(jax.vmap(wrap(jnp.floor)))(ROWS)
    (equation,) = programs.jaxpr_of(program).eqns
    assert programs.rule_packages(equation) == {"jax", programs.package_of(__file__)}


@pytest.mark.parametrize("fn", [jax.nn.relu, jax.scipy.special.log_ndtr, lambda x: jnp.logaddexp(x, 1.0)])
def test_jaxs_own_rules_are_known_as_such(fn):
    equation = traced("custom_jvp_call", fn)
    assert programs.rule_packages(equation) == {"jax"}
    assert programs.is_within(programs.source_module(programs.called(equation)), programs.JAX_FUNCTIONS)


def test_a_program_names_the_function_that_was_traced():
    ours = programs.called(
        traced("jit", jax.jit(jmc.distributions.Normal(0.0, 1.0).sample), jax.random.key(0))
    )
    assert programs.function_name(ours) == "sample"
    assert programs.is_within(programs.source_module(ours), ["jmc.distributions"])
    jaxs = programs.called(traced("jit", lambda x: jnp.where(x > 0, x, 0)))
    assert programs.is_within(programs.source_module(jaxs), [programs.JAX_SOURCE])


def test_the_matrix_of_a_linear_solve_is_in_its_first_inputs():
    def solve(matrix, other, b):
        return jax.lax.custom_linear_solve(lambda x: matrix @ x, b, lambda _, b: b * jnp.sum(other))

    equation = traced("custom_linear_solve", solve, jnp.eye(2), ROWS, jnp.ones(2))
    assert [x.aval.shape for x in equation.invars[: programs.num_matrix_inputs(equation)]] == [(2, 2)]


def test_the_axes_of_a_product():
    equation = traced("dot_general", jnp.matmul, jnp.ones((4, 2, 3)), jnp.ones((4, 3, 5)))
    assert programs.dimension_numbers(equation) == (((2,), (1,)), ((0,), (0,)))


def test_constants_come_with_a_program_and_can_be_replaced():
    program = jax.make_jaxpr(lambda x: jnp.sum(x * ROWS))(1.0)
    np.testing.assert_array_equal(programs.constants_of(program), [ROWS])
    assert programs.interpret(program, [1.0], lambda *_: None, [2 * ROWS]) == [6]


# Loops and conditionals


def test_the_layout_of_a_scan():
    def fn(constant, carry, rows):
        return jax.lax.scan(lambda s, row: (s + jnp.sum(constant) + row, jnp.sin(s)), carry, rows)

    equation = traced("scan", fn, jnp.ones(5), jnp.ones(2), ROWS)
    assert programs.loop(equation)[1:] == (None, 0, 1, 1)
    assert programs.scan_length(equation) == 3
    assert [x.aval.shape for x in equation.invars] == [(5,), (2,), (3,)]
    assert [x.aval.shape for x in equation.outvars] == [(2,), (3, 2)]


def test_the_layout_of_a_while_loop_and_its_usual_turns():
    def fn(limit, step, x):
        return loops.while_loop(lambda s: s < jnp.sum(limit), lambda s: s + jnp.sum(step), x, turns=12)

    equation = traced("while", fn, jnp.ones(5), jnp.ones(2), 0.0)
    parts = programs.loop(equation)
    assert parts[2:] == (1, 1, 1)
    assert [x.aval.shape for x in equation.invars] == [(5,), (2,), ()]
    assert "lt" in names(parts.test) and "add" in names(parts.body)
    assert loops.usual_turns(programs.scopes(equation)) == 12


def test_the_layout_of_a_conditional():
    equation = traced("cond", lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x))
    assert list(map(names, programs.branches(equation))) == [["cos"], ["sin"]]
    assert [x.aval.dtype for x in equation.invars] == [np.int32, np.float32]


REBUILT = {
    "jit": lambda sin, x: jax.jit(lambda y: sin(y) + x)(2 * x),
    "scan": lambda sin, x: jax.lax.scan(lambda s, t: (sin(s) + t * x, s), x, ROWS, reverse=True),
    "scan without rows": lambda sin, x: jax.lax.scan(lambda s, _: (sin(s) + 1, None), x, length=2),
    "scan that forwards a constant": lambda sin, x: jax.lax.scan(lambda s, t: (x, (x, sin(s))), 2 * x, ROWS),
    "scan that forwards a carry": lambda sin, x: jax.lax.scan(
        lambda s, t: ((s[0], sin(s[1]) + s[0]), s[0]), (x, 2 * x), ROWS
    ),
    "scan that forwards a row": lambda sin, x: jax.lax.scan(lambda s, t: (sin(s) + t, t), x, ROWS),
    "gradient of a scan": lambda sin, x: jax.grad(
        lambda y: jax.lax.scan(lambda s, t: (s * y * sin(t), None), y, ROWS + x)[0]
    )(x),
    "while": lambda sin, x: jax.lax.while_loop(lambda s: s < 5 + sin(x), lambda s: s + 2 * x + sin(s), x),
    "switch": lambda sin, x: jax.lax.switch(jnp.int32(x) + 1, [jnp.cos, jnp.exp, sin], x),
}


@pytest.mark.parametrize("name", REBUILT)
def test_rebuilding_changes_a_body_and_nothing_else(name):
    x = jnp.float32(1.25)
    program = jax.make_jaxpr(lambda x: REBUILT[name](jnp.sin, x))(x)
    found = jax.jit(lambda x: programs.interpret(program, [x], with_sine_negated))(x)
    wanted = jax.jit(lambda x: REBUILT[name](lambda y: -jnp.sin(y), x))(x)
    for got, expected in zip(found, jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-5, strict=True)


# What is not known is opaque


def assert_is_opaque(equation):
    assert programs.called(equation) is programs.loop(equation) is programs.branches(equation) is None
    assert not programs.bodies(equation)
    with pytest.raises(NotImplementedError, match=equation.primitive.name):
        programs.interpret_inside(equation, [], with_sine_negated)


def test_an_unknown_primitive_is_run_as_it_is():
    unknown = Primitive("unknown_call")
    unknown.def_abstract_eval(lambda x, *, jaxpr: x)
    unknown.def_impl(lambda x, *, jaxpr: x + 1)
    inner = jax.make_jaxpr(jnp.sin)(1.0)
    program = jax.make_jaxpr(lambda x: unknown.bind(x, jaxpr=inner))(1.0)
    assert_is_opaque(find("unknown_call", program))
    assert names(program) == ["unknown_call", "sin"]
    assert programs.interpret(program, [jnp.float32(1)], with_sine_negated) == [2]


@pytest.mark.parametrize(("name", "case"), [("scan", "scan"), ("while", "while"), ("cond", "switch")])
def test_an_unknown_parameter_makes_a_loop_or_a_conditional_opaque(name, case):
    equation = traced(name, lambda x: REBUILT[case](jnp.sin, x))
    assert programs.bodies(equation)
    assert_is_opaque(equation.replace(params={**equation.params, "skips_turns": True}))


def test_a_choice_by_platform_is_opaque():
    assert_is_opaque(traced("cond", lambda x: jax.lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos)))


def test_a_vectorised_while_loop_is_not_rebuilt():
    equation = traced("while", jax.vmap(lambda x: REBUILT["while"](jnp.sin, x)), ROWS)
    assert programs.loop(equation) and not programs.bodies(equation)


@pytest.mark.parametrize(
    ("fn", "is_hidden"),
    [
        (lambda x: jax.pure_callback(np.sin, x, x), True),
        (with_vmap(jnp.sin), True),
        (lambda x: jax.debug.print("{}", x) or x, False),
        (lambda x: jnp.searchsorted(ROWS, x), False),
    ],
)
def test_code_that_no_trace_shows_is_noticed(fn, is_hidden):
    program = jax.make_jaxpr(fn)(1.0)
    assert any(map(programs.runs_hidden_code, programs.equations(program))) == is_hidden
    assert fingerprint(program, ["x"]).is_opaque == is_hidden


def test_a_high_level_operation_is_known_by_its_settings():
    def structure(side):
        jax.clear_caches()
        return structure_of(jax.make_jaxpr(lambda x: jnp.searchsorted(ROWS, x, side))(1.0), {})

    assert structure("left") == structure("left") != structure("right")


def test_an_equations_context_is_equal_for_equal_settings():
    def context(is_partitionable):
        with jax.threefry_partitionable(is_partitionable):
            return programs.context_of(traced("sin", lambda x: jax.lax.sin(x)))

    assert context(True) == context(True) != context(False)


def test_an_input_can_be_added_from_inside_an_inner_trace():
    def outer(anchor):
        trace = programs.current_trace()
        return jax.jit(lambda: 2 * programs.late_input(trace, anchor, 5, jax.typeof(ROWS)))()

    jaxpr, indices = programs.with_late_inputs(jax.make_jaxpr(outer)(0))
    assert indices == (5,)
    np.testing.assert_array_equal(jax.core.eval_jaxpr(jaxpr, [], ROWS), [2 * ROWS])


# Tracebacks and named scopes


def functions_of(equation):
    return [frame.function for frame in programs.frames(equation) if frame.file == __file__]


def test_a_traceback_ends_where_its_own_program_was_traced():
    def first(x):
        return jnp.where(x > 0, x, 0)

    def second(x):
        return jnp.where(x > 0, x, 0)

    jax.clear_caches()
    for fn in (first, second):
        call = traced("jit", fn)
        assert functions_of(call) == [fn.__qualname__]
        assert functions_of(find("select_n", programs.called(call))) == []


def test_an_inner_jit_does_not_keep_the_scopes_of_its_first_caller():
    inner = jax.jit(lambda x: jax.lax.sin(x))
    marked, plain = (
        traced("jit", jax.named_scope("mark")(lambda x: inner(x))),
        traced("jit", lambda x: inner(x)),
    )
    assert [programs.scopes(call) for call in (marked, plain)] == ["mark", ""]
    assert [programs.scopes(find("sin", programs.called(call))) for call in (marked, plain)] == ["", ""]


def marked_sine(x):
    with jax.named_scope(MARKS[0]):
        y = jax.lax.sin(x)
    return jax.lax.cos(y)


def in_a_scan(x):
    return jax.lax.scan(lambda s, _: (marked_sine(s), None), x, length=2)[0]


@pytest.mark.parametrize("fn", [marked_sine, in_a_scan])
@pytest.mark.parametrize("route", ["interpret", "eval_jaxpr", "vmap", "the call cache"])
def test_scopes_and_tracebacks_survive(route, fn):
    program, seen = jax.make_jaxpr(fn)(1.0), []

    def rebuilt(equation, inputs):
        return programs.interpret_inside(equation, inputs, rebuilt) if programs.bodies(equation) else None

    def look(x, fn):
        seen.append(jax.make_jaxpr(lambda x: fn(x))(x))
        return x

    if route == "interpret":
        look(1.0, lambda x: programs.interpret(program, [x], rebuilt))
    elif route == "eval_jaxpr":
        look(1.0, lambda x: jax.core.eval_jaxpr(program.jaxpr, program.consts, x))
    elif route == "vmap":
        look(ROWS, jax.vmap(fn))
    else:
        compiled(look, jnp.float32(1), fn)
    sine, cosine = find("sin", seen[0]), find("cos", seen[0])
    assert MARKS[0] in programs.scopes(sine) and MARKS[0] not in programs.scopes(cosine)
    assert functions_of(sine)[0] == "marked_sine"


@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_part_of_a_functions_structure(mark):
    def structure(scope):
        return structure_of(jax.make_jaxpr(jax.named_scope(scope)(lambda x: jax.lax.sin(x)))(1.0), {})

    assert structure(mark) != structure("one") == structure("another")


# Packages


def test_the_package_and_the_module_of_a_file():
    assert programs.package_of(jnp.__file__) == "jax"
    assert programs.module_of(jnp.__file__) == "jax.numpy"
    assert programs.module_of(loops.__file__) == "jmc.backend.loops"
    assert programs.is_within("jax.numpy", ["jax"]) and not programs.is_within("jaxopt", ["jax"])


def test_a_script_has_no_package_even_in_a_folder_named_like_one(tmp_path):
    for file in (
        str(tmp_path / "jax" / "_src" / "model.py"),
        str(tmp_path / "jmc" / "model.py"),
        "<stdin>",
        "",
    ):
        assert programs.package_of(file) == ""


def test_an_editable_install_is_found_off_the_path(tmp_path, monkeypatch):
    folder = tmp_path / "jax" / "src" / "edited"
    folder.mkdir(parents=True)
    (folder / "__init__.py").touch()
    spec = importlib.util.spec_from_file_location("edited", folder / "__init__.py")
    monkeypatch.setitem(sys.modules, "edited", importlib.util.module_from_spec(spec))
    assert programs.module_of(str(folder / "model.py")) == "edited.model"
