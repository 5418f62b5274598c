import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jmc
from jmc import Status
from jmc.distributions.noise import normal

RUNS = 300


def assert_calibrated(roots, answer):
    """No flags, and errors that are standard normal in units of stderr."""
    z = (np.asarray(jmc.check(roots).value, float) - answer) / np.asarray(roots.stderr)
    assert np.all(abs(z.mean(axis=0)) < 0.1 + 4 / len(z) ** 0.5)
    assert np.all(abs(z.std(axis=0) - 1) < 4 / (2 * len(z)) ** 0.5)


@pytest.fixture(scope="module")
def quantiles():
    @jax.jit
    def solve(q, loc, scale, start, sign, low):
        def below(key, x):
            return sign * (q - (loc + scale * normal(key) < x))

        def run(key):
            return jmc.robbins_monro(key, below, start, num_steps=2000, low=low)

        return jmc.replicate(run, jax.random.key(0, impl="philox4x32"), RUNS)

    def with_defaults(q=0.8, loc=0.0, scale=1.0, start=1.0, sign=1.0, low=-np.inf):
        return solve(q, loc, scale, start, sign, low)

    return with_defaults


@pytest.mark.parametrize(
    "setting", [{}, {"loc": 1e4}, {"scale": 1e-6}, {"scale": 1e8}, {"start": 1e6}, {"low": 0.7}], ids=str
)
def test_default_steps_find_a_quantile_from_indicators_at_any_scale(quantiles, setting):
    assert_calibrated(
        quantiles(**setting), stats.norm.ppf(0.8, setting.get("loc", 0), setting.get("scale", 1))
    )


@pytest.mark.parametrize("setting", [{"sign": -1.0}, {"q": 1.1}, {"sign": 0.0}, {"low": 1.0}], ids=str)
def test_a_wrong_sign_or_no_root_is_flagged(quantiles, setting):
    roots = quantiles(**setting)
    assert np.mean(roots.status & Status.NOT_CONVERGED != 0) > 0.97
    assert np.isnan(roots.stderr[roots.status != 0]).all() and not np.any(
        roots.value < setting.get("low", -np.inf)
    )


def test_traced_faults_give_nan(quantiles):
    for setting, bit in [({"low": 2.0}, Status.INVALID_START), ({"sign": np.nan}, Status.NOT_FINITE)]:
        roots = quantiles(**setting)
        assert np.all(roots.status & bit) and np.isnan(roots.value).all()


@pytest.mark.slow
def test_coupled_pytrees_with_and_without_noise(key):
    @jax.jit
    def solve(matrix, answer, noise):
        def gradient(key, x):
            y = matrix @ (jnp.stack([x["a"], x["b"][0]]) - answer) + noise * normal(key, (2,))
            return {"a": y[0], "b": y[1:]}

        def run(key):
            return jmc.robbins_monro(
                key, gradient, {"a": 1, "b": np.ones(1)}, num_steps=2000, increasing=True
            )

        with jax.numpy_rank_promotion("raise"):
            roots = jmc.replicate(run, key, RUNS)
        return jmc.Root(
            *(jnp.column_stack([x["a"], x["b"]]) for x in (roots.value, roots.stderr)), roots.status
        )

    answer = np.array([30.0, 0.0])
    for matrix in ([[1, 0.999], [0.999, 1]], [[1, -5], [5, 1]], [[1e2, 0], [1, 1e-3]]):
        assert_calibrated(solve(np.array(matrix, float), answer, 1.0), answer)
    np.testing.assert_allclose(
        jmc.check(solve(np.eye(2) + 0.3, answer, 0.0)).value - answer[None], 0, atol=1e-5
    )
    for matrix in ([[1, 2], [2, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, -1]]):  # a saddle, a valley, a peak
        assert np.all(solve(np.array(matrix, float), answer, 1.0).status & Status.NOT_CONVERGED)


def test_the_classical_update_is_exact(key):
    schedule = optax.exponential_decay(1.9, 10, 0.5)

    def run(sign):
        return jmc.robbins_monro(
            key,
            lambda key, x: sign * (2 - x),
            0.0,
            num_steps=21,
            step_size=schedule,
            high=3.0,
            average=False,
            trace_every=3,
        )

    path = [0.0]
    for t in range(21):
        path.append(min(path[-1] + 1.9 * 0.5 ** (t / 10) * (2 - path[-1]), 3.0))
    roots = jax.vmap(run)(jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(roots.trace.position[0], path[3::3], rtol=1e-5)
    assert roots.value[0] == roots.trace.position[0, -1] and roots.trace.step[0].tolist() == list(
        range(3, 22, 3)
    )
    assert roots.status[1] == Status.NOT_CONVERGED


def derivatives(key, noisy_fn):
    """The root's gradient at theta = (3, 0.5), in forward and in reverse mode."""

    @jax.jit
    def root(theta):
        return jmc.robbins_monro(
            key, lambda key, x: noisy_fn(key, x, theta), 0.5, num_steps=10_000, step_size=0.005
        ).value

    theta = jnp.array([3.0, 0.5])
    value, linear = jax.linearize(root, theta)
    return jnp.stack(
        [jax.vmap(linear)(jnp.eye(2)), *jax.linear_transpose(linear, theta)(jnp.ones_like(value))]
    )


def assert_derivatives(slopes, exact, bias):
    error = 4 * np.std(slopes, axis=0) / len(slopes) ** 0.5 + bias * np.abs(exact)
    assert np.all(abs(np.mean(slopes, axis=0) - np.array([exact])) < error) and np.all(
        error < 0.1 * np.abs(exact)
    )


@pytest.mark.slow
def test_pathwise_implicit_derivatives(key):
    def smooth(key, x, theta):  # the root is ln(a) - s^2 / 2
        return theta[0] - jnp.exp(x + theta[1] * normal(key))

    assert_derivatives(jmc.replicate(lambda key: derivatives(key, smooth), key, 16), [1 / 3, -0.5], bias=0)


@pytest.mark.slow
def test_implicit_derivatives_across_jumps(key):
    @jax.jit
    def repeat(weight):
        def noisy(key, x, theta):
            z = normal(key)
            quantile = theta[0] / 4 - (theta[1] * z < x).astype(float)  # the root is s Phi^-1(a / 4)
            mixed = (z < theta[1]) + theta[0] / 2 - x  # the root is Phi(s) + a / 2; autodiff sees only a / 2
            return weight * quantile + (1 - weight) * mixed

        return jmc.replicate(lambda key: derivatives(key, noisy), key, 16)

    z = stats.norm.ppf(0.75)
    # The secants are about 0.1 to each side, so their bias is below 1%.
    assert_derivatives(repeat(1.0), [0.125 / stats.norm.pdf(z), z], bias=0.01)
    assert_derivatives(repeat(0.0), [0.5, stats.norm.pdf(0.5)], bias=0.01)


def test_derivatives_that_differences_cannot_give_are_refused(key):
    def root(theta):
        return jmc.robbins_monro(
            key, lambda key, x: (normal(key) + theta.sum() > x) - 0.5, 0.0, num_steps=9
        ).value

    with pytest.raises(TypeError, match="gradient='pathwise'"):
        jax.eval_shape(jax.grad(root), jnp.zeros(100))
    with pytest.raises(TypeError, match="second derivative"):
        jax.eval_shape(jax.hessian(root), jnp.zeros(1))


@pytest.mark.parametrize(
    ("change", "error", "named"),
    [
        ({"num_steps": 0}, ValueError, "num_steps"),
        ({"step_size": -0.1}, ValueError, "step_size"),
        ({"step_size": optax.sgd(0.1)}, TypeError, "step_size"),
        ({"low": 1.0, "high": 1.0}, ValueError, "low must be below high"),
        ({"low": 1.0}, ValueError, "initial_position"),
        ({"initial_position": np.nan}, ValueError, "initial_position"),
        ({"noisy_fn": lambda key, x: jnp.zeros(2)}, ValueError, "noisy_fn"),
        ({"gradient": "score"}, ValueError, "gradient"),
    ],
)
def test_bad_arguments(key, change, error, named):
    with pytest.raises(error, match=named):
        jmc.robbins_monro(
            key, **{"noisy_fn": lambda key, x: -x, "initial_position": 0.0, "num_steps": 9, **change}
        )


@pytest.mark.heavy
@pytest.mark.slow
def test_a_curved_tail_does_not_shrink_the_error_bar(key):
    """A secant is a sixth too steep at this quantile, which 200 events have to locate."""

    def run(key):
        def exceeds(key, x):
            return (jax.random.pareto(key, 3.0) > x) - 0.01

        return jmc.robbins_monro(key, exceeds, 3.0, num_steps=20_000, low=0.0)

    roots = jmc.check(jmc.replicate(run, key, 1000))
    assert 0.9 < np.sqrt(np.mean(roots.stderr**2) / np.mean((roots.value - 100 ** (1 / 3)) ** 2)) < 1.1


def successes(key, t):
    return jax.lax.scan(lambda total, u: (total + (u < t), None), 0.0, jax.random.uniform(key, (4,)))[0]


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize(
    "count", [successes, lambda key, t: jmc.distributions.Poisson(4 * t).sample(key)], ids=["scan", "Poisson"]
)
def test_a_jump_inside_a_loop_or_a_discrete_draw_is_differenced(key, count):
    def root(t):
        return jmc.robbins_monro(key, lambda key, x: count(key, t) - x, 0.0, num_steps=20_000).value

    assert float(jax.grad(root)(0.4)) == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_observations_with_an_infinite_variance_are_flagged(key):
    @jax.jit
    def root(shape):
        return jmc.robbins_monro(key, lambda key, x: jax.random.pareto(key, shape) - x, 1.0, num_steps=20_000)

    assert root(1.5).status & Status.HEAVY_TAILS
    assert root(10.0).status == 0 and abs(root(10.0).value - 10 / 9) < 4 * root(10.0).stderr
