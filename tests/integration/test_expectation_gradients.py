import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jmc
from jmc import backend
from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps
from jmc.distributions import Bernoulli, Gamma, Normal, Uniform

NORMAL = Normal(0.0, 1.0)


def assert_derivative(estimate, at, answer, key, num_runs=64):
    """Both modes agree, and their mean over runs is within four standard errors of `answer`."""

    def both(key):
        return [mode(lambda t: estimate(key, t).value)(jnp.asarray(at)) for mode in (jax.jacfwd, jax.jacrev)]

    forward, reverse = map(np.float64, jmc.replicate(both, key, num_runs))
    np.testing.assert_allclose(forward, reverse, rtol=1e-3, atol=1e-5)
    stderr = reverse.std(axis=0) / np.sqrt(num_runs)
    assert np.all(np.abs(reverse.mean(axis=0) - answer) <= 4 * stderr + 1e-5), reverse.mean(axis=0)
    assert np.all(stderr < 0.03 * np.max(np.abs(answer)))
    return reverse


@pytest.mark.slow
def test_pathwise_in_parameters_and_closed_over_values(key):
    def estimate(key, t):
        return jmc.expectation(key, lambda x: t[2] * x**2, Gamma(t[0], t[1]), num_samples=256)

    assert_derivative(estimate, [2.0, 0.5, 3.0], [3.75, 18.0, 1.5], key)


def test_an_indicator_cast_to_float_takes_the_score_function_over_many_blocks(key, monkeypatch):
    monkeypatch.setattr(jmc.backend.hardware, "block_elements", lambda: 2**8)

    def estimate(key, t):
        def fn(x):
            return jnp.stack([100 + jnp.where(x > 1, 1.0, 0.0), t[1] * x])

        return jmc.expectation(key, fn, Normal(t[0], 1.0), num_samples=1001)

    # Without a baseline, the offset of 100 would swamp the first derivative.
    assert_derivative(estimate, [0.5, 2.0], [[norm.pdf(0.5), 0], [2.0, 0.5]], key)


@pytest.mark.slow
def test_the_score_function_is_unbiased_with_four_draws(key):
    def estimate(key, p):
        return jmc.expectation(key, lambda x: 3.0 * x, Bernoulli(p), num_samples=4)

    assert_derivative(estimate, 0.3, 3.0, key, num_runs=4000)


def test_a_forced_choice_is_obeyed(key):
    def slope(gradient):
        def mean(loc):
            return jmc.expectation(
                key, lambda x: x, Normal(loc, 1.0), num_samples=4096, gradient=gradient
            ).value

        return jax.jit(jax.grad(mean))(0.0)

    assert slope("pathwise") == pytest.approx(1, abs=1e-5)
    assert 1e-4 < abs(slope("score") - 1) < 4 * np.sqrt(2 / 4096)


@pytest.mark.slow
def test_integrals_in_their_limits_with_and_without_a_jump(key):
    def smooth(key, t):
        return jmc.integrate(key, lambda x: jnp.exp(-t[2] * x), t[0], t[1], num_samples=1024)

    assert_derivative(smooth, [1.0, np.inf, 2.0], np.array([-1, 0, -0.75]) * np.exp(-2), key)

    def piecewise(key, t):
        def fn(x):
            return jnp.where(x[0] > 1, x[0] ** 2, 0.5) * jnp.exp(-x[1])

        return jmc.integrate(key, fn, t[:2], t[2:], num_samples=1024)

    assert_derivative(piecewise, [0.0, 0.0, 2.0, np.inf], [-0.5, -(0.5 + 7 / 3), 4.0, 0.0], key)


@pytest.mark.parametrize(
    ("fn", "has_step"),
    [
        (lambda x: x > 0, True),
        (lambda x: (x > 0).astype(float), True),
        (lambda x: x * (x > 1), True),
        (lambda x: jnp.heaviside(x, 0.5), True),
        (lambda x: jnp.floor(x) + x, True),
        (lambda x: x % 1, True),
        (lambda x: jnp.arange(3.0)[x.astype(int)], True),
        (lambda x: jax.lax.cond(x > 0, lambda: 1.0, lambda: 0.0), True),
        (lambda x: jax.jit(jnp.sign)(x), True),
        (lambda x: jnp.where(x > 0, x, 0.0), False),
        (lambda x: jnp.clip(jnp.abs(x), 0, 1), False),
        (lambda x: jax.nn.softplus(x) + jax.scipy.special.ndtr(x), False),
        (lambda x: jax.nn.logsumexp(jnp.stack([x, -x])), False),
        (lambda x: Gamma(2.0).log_prob(x) + NORMAL.log_prob(x), False),
    ],
)
def test_steps_are_found_in_the_traced_program(fn, has_step):
    assert Jumps.of(fn, np.float32(1)).is_crossed_by_the_draw(Kind.JUMP) == has_step


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (lambda k, t: jmc.expectation(k, abs, Uniform(0.0, t), num_samples=8, gradient="score"), "support"),
        (lambda k, t: jmc.expectation(k, abs, Bernoulli(t), num_samples=8, gradient="pathwise"), "score"),
        (
            lambda k, t: jmc.expectation_until(k, abs, Normal(t, 1.0), stderr=1, max_samples=8),
            "no derivative",
        ),
    ],
)
def test_a_derivative_that_cannot_be_had_raises(key, estimate, message):
    assert jax.eval_shape(estimate, key, 0.5).value.shape == ()
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(lambda t: estimate(key, t).value), 0.5)


def test_reverse_mode_keeps_nothing_of_a_block_but_its_number(key):
    def memory(num_samples):
        def mean(loc):
            return jmc.expectation(key, jnp.cos, Normal(loc, 1.0), num_samples=num_samples).value

        return jax.jit(jax.grad(mean)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**30) - memory(2**20) <= 4 * 2**30 // backend.block_elements()


@pytest.mark.slow
def test_a_stream_has_the_first_two_derivatives_of_one_piece(key, monkeypatch):
    monkeypatch.setattr(backend, "block_elements", lambda: 256)
    proposal = Normal(0.0, 2.0)
    x = jnp.concatenate([proposal.sample(jax.random.fold_in(key, i), 256) for i in range(4)])

    def streamed(t):
        target = Normal(t, 1.0).log_prob
        return jmc.importance_expectation(key, lambda x: t * x, target, proposal, num_samples=1024).value

    def whole(t):
        return jnp.sum(jax.nn.softmax(Normal(t, 1.0).log_prob(x) - proposal.log_prob(x)) * t * x)

    ours, theirs = (
        jax.jit(lambda t, f=f: jax.jvp(jax.grad(f), (t,), (1.0,)))(0.7) for f in (streamed, whole)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.slow
def test_second_derivatives_survive_a_loop_over_runs(key):
    def mean_square(a):
        def run(key):
            return jmc.expectation(key, jnp.square, jmc.distributions.Gamma(a), num_samples=1000).value

        return jnp.mean(jmc.replicate(run, key, 4, batch_size=2))

    slope = jax.jit(jax.value_and_grad(jax.grad(mean_square)))
    forward = jax.jit(jax.jacfwd(jax.jacfwd(mean_square)))(3.0)
    assert slope(3.0)[1] == pytest.approx(float(forward), rel=1e-3) and abs(forward - 2) < 0.1  # of a (a + 1)


@pytest.mark.slow
def test_a_jump_inside_an_inverse_cdf_has_its_share_of_the_derivative(key):
    def mean_claim(chance, parts):
        claims = jmc.distributions.from_inverse_cdf(lambda u: jnp.where(u < 1 - chance, 0.0, 10.0))
        return jmc.expectation(
            key, lambda x: sum(jax.tree.leaves(x)), parts(claims), num_samples=100_000
        ).value

    for parts in (lambda claims: claims, lambda claims: jmc.distributions.Joint([claims])):
        assert jax.grad(mean_claim)(0.05, parts) == pytest.approx(10.0, rel=0.15)
