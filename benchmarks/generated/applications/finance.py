"""Options, risk measures and premiums."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.generated.derivatives import BY_GRAD, DRAWS, METHODS
from benchmarks.generated.problem import (
    Case,
    Generator,
    Problem,
    Random,
    code,
    log_uniform,
    pick,
    rounded,
    uniform,
)
from benchmarks.generated.state_spaces import kalman

STOCK = "stock = lambda z: 100 * jnp.exp(0.2 * z - 0.02)"


def _score_of(price):
    """The normal draw at which the stock has this price."""
    return (np.log(price / 100) + 0.02) / 0.2


def listed_strikes(method: str, random: Random) -> Problem:
    """The delta of a call whose strike is the spot t, rounded to a whole number of ticks."""
    estimate = f"""
        def estimate(key, t):
            fn = lambda z: jnp.maximum(t * jnp.exp(0.2 * z - 0.02) - tick * jnp.round(t / tick), 0)
            return jmc.expectation(key, fn, jd.Normal(), num_samples={DRAWS})
    """

    def draw_case(random):
        tick, ticks = log_uniform(random, 1e-2, 1e2), np.round(log_uniform(random, 3, 3000))
        t = rounded(tick * (ticks + uniform(random, -0.3, 0.3)))
        return Case({"t": t, "tick": tick}, stats.norm.cdf(np.log(t / (tick * ticks)) / 0.2 + 0.1))

    return Problem(code(estimate, METHODS[method]), draw_case)


def close_controls(random: Random) -> Problem:
    """A call so deep in the money that the stock, as its control, may match it at every draw."""
    body = code(
        STOCK,
        """
        call = lambda z: jnp.maximum(stock(z) - strike, 0)
        return jmc.expectation(key, call, jd.Normal(), num_samples=10_000, control=(stock, 100.0))
    """,
    )

    def draw_case(random):
        strike = uniform(random, 40, 90)
        z = _score_of(strike)
        return Case({"strike": strike}, 100 * stats.norm.sf(z - 0.2) - strike * stats.norm.sf(z))

    return Problem(body, draw_case)


def payoffs_that_jump(random: Random) -> Problem:
    """An asset-or-nothing put, whose jump may fall the same way in every replicate."""
    body = code(
        STOCK,
        f"""
        put = lambda z: jnp.where(stock(z) < strike, stock(z), 0)
        method = {pick(random, ("sobol", "stratified"))!r}
        return jmc.expectation(key, put, jd.Normal(), num_samples=2**14, method=method)
    """,
    )

    def draw_case(random):
        strike = uniform(random, 70, 130)
        return Case({"strike": strike}, 100 * stats.norm.cdf(_score_of(strike) - 0.2))

    return Problem(body, draw_case)


def rare_defaults(random: Random) -> Problem:
    """A bond with a little market risk, and a large loss that no draw may meet."""
    body = code(f"""
        bond = lambda z: (100 + noise * z[0]) * jnp.where(z[1] < -distance, 0.4, 1.0)
        method = {pick(random, ("iid", "antithetic", "sobol"))!r}
        return jmc.expectation(key, bond, jd.Normal(jnp.zeros(2), 1.0), num_samples=2**13, method=method)
    """)

    def draw_case(random):
        noise, distance = log_uniform(random, 0.01, 3), uniform(random, 2, 5)
        return Case({"noise": noise, "distance": distance}, 100 - 60 * stats.norm.sf(distance))

    return Problem(body, draw_case)


def catastrophes(random: Random) -> Problem:
    """A mean claim, much of which may come from a rare category or a rare component of a mixture."""
    spellings = (
        "lambda x: x, jd.Mixture([0.5, chance, 0.5 - chance], [jd.Normal(x, 1.0) for x in (0.0, size, 2.0)])",
        "lambda i: jnp.array([0.0, size, 2.0])[i], jd.Categorical(jnp.array([0.5, chance, 0.5 - chance]))",
    )

    def draw_case(random):
        chance, size = log_uniform(random, 1e-7, 0.1), log_uniform(random, 10, 1e6)
        return Case({"chance": chance, "size": size}, chance * size + 1 - 2 * chance)

    return Problem(f"return jmc.expectation(key, {pick(random, spellings)}, num_samples=10_000)", draw_case)


def claim_chances(random: Random) -> Problem:
    """The slope of a mean claim in the chance t of a claim, which moves a jump of the inverse CDF."""
    estimate = f"""
        def estimate(key, t):
            claims = jd.from_inverse_cdf(lambda u: jnp.where(u < 1 - t, 0.0, least + (u - 1 + t) / t))
            return jmc.expectation(key, lambda x: x, claims, num_samples={DRAWS})
    """

    def draw_case(random):
        least = log_uniform(random, 0.01, 100)
        return Case({"t": uniform(random, 0.02, 0.9), "least": least}, least + 0.5)

    return Problem(code(estimate, BY_GRAD), draw_case)


def capped_losses(random: Random) -> Problem:
    """The 99% value at risk of a stock with a put struck at t, which counts only above that quantile."""
    estimate = code(
        STOCK,
        """
        def estimate(key, t):
            loss = lambda z: 100 - jnp.maximum(stock(z), t)
            return jmc.quantile(key, loss, jd.Normal(), 0.99, num_samples=50_000)
    """,
    )

    def draw_case(random):
        gap = pick(random, (-1, 1)) * uniform(random, 1, 5)
        strike = rounded(100 * np.exp(0.2 * stats.norm.ppf(0.01) - 0.02) + gap)
        return Case({"t": strike}, -1.0 if gap > 0 else 0.0, resolution=1e-5)

    return Problem(code(estimate, BY_GRAD), draw_case)


def retentions(random: Random) -> Problem:
    """The retention at which the mean excess of a Pareto claim is given. Its variance may be infinite."""
    body = code("""
        excess = lambda key, level: jnp.maximum(jax.random.pareto(key, shape) - level, 0) - premium
        return jmc.robbins_monro(key, excess, 1.5, num_steps=20_000, low=1.0)
    """)

    def draw_case(random):
        shape = log_uniform(random, 1.2, 10)
        premium = rounded(uniform(random, 0.1, 0.8) / (shape - 1))
        return Case({"shape": shape, "premium": premium}, (premium * (shape - 1)) ** (1 / (1 - shape)))

    return Problem(body, draw_case)


def wrong_volatilities(random: Random) -> Problem:
    """A filter's likelihood at a volatility below that of the data, as a search for the best one meets."""
    body = code("""
        move, see = lambda x, t: jd.Normal(0.98 * x, step), lambda x, t: jd.Normal(x, 1.0)
        model = jmc.filtering.Model(jd.Normal(0.0, 4.0), move, see)
        return jmc.filtering.particle_filter(key, model, series, num_particles=2048).log_likelihood
    """)

    def draw_case(random):
        true_step, states = log_uniform(random, 0.1, 2), [2 * random.normal()]
        for _ in range(119):
            states.append(0.98 * states[-1] + true_step * random.normal())
        series, step = rounded(states + random.normal(size=120)), rounded(true_step * uniform(random, 0.2, 1))
        one = np.eye(1)
        answer = kalman(series[:, None], 0.98 * one, step**2 * one, one, one, 16 * one)[0]
        return Case({"series": series, "step": step}, answer)

    return Problem(body, draw_case)


GENERATORS = [
    *(Generator(method, "listed strikes", partial(listed_strikes, method), 1, 20) for method in METHODS),
    Generator("expectation", "close controls", close_controls),
    Generator("expectation", "payoffs that jump", payoffs_that_jump),
    Generator("expectation", "rare defaults", rare_defaults),
    Generator("expectation", "catastrophes", catastrophes),
    Generator("jax.grad", "claim chances", claim_chances, num_cases=20),
    Generator("jax.grad", "capped losses", capped_losses, num_cases=10),
    Generator("robbins_monro", "retentions", retentions),
    Generator("particle_filter", "wrong volatilities", wrong_volatilities),
]
