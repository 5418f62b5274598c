"""State-space models: linear ones against Kalman's filter, and hidden Markov models."""

import numpy as np

from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, pick, rounded

FILTER = "filtered = jmc.filtering.particle_filter(key, model, series, num_particles={n}{keep})"
ENTRY = "return jmc.Estimate({0}.value[{1}], {0}.stderr[{1}], 1, 1.0, {0}.status, {0}.df)"
SMOOTHER = """
    paths = jmc.filtering.particle_smoother(key, model, series, num_particles={n}, num_paths=256)
    return paths.expectation(lambda path: {of_path})
    """


def kalman(series, transition, noise, loadings, errors, first):
    """The log-likelihood, and the filtered and smoothed means, given the three laws' covariances."""
    mean, covariance, total, steps = np.zeros(len(first)), first, 0.0, []
    for y in series:
        seen = ~np.isnan(y)
        rows, surprise = loadings[seen], y[seen] - loadings[seen] @ mean
        spread = rows @ covariance @ rows.T + errors[np.ix_(seen, seen)]
        total -= (np.linalg.slogdet(2 * np.pi * spread)[1] + surprise @ np.linalg.solve(spread, surprise)) / 2
        gain = np.linalg.solve(spread, rows @ covariance).T
        mean, covariance = mean + gain @ surprise, covariance - gain @ rows @ covariance
        ahead = transition @ covariance @ transition.T + noise
        steps.append((mean, np.linalg.solve(ahead, transition @ covariance).T))
        mean, covariance = transition @ mean, ahead
    smoothed = [steps[-1][0]]
    for mean, gain in steps[-2::-1]:
        smoothed.append(mean + gain @ (smoothed[-1] - transition @ mean))
    return total, np.array([mean for mean, _ in steps]), np.array(smoothed[::-1])


def forward_backward(likelihoods, first, transition):
    """The log-likelihood, and each state's filtered and smoothed chance. `likelihoods` has time first."""
    total, filtered, ahead = 0.0, [], first
    for row in likelihoods:
        total += np.log(ahead @ row)
        filtered.append(ahead * row / (ahead @ row))
        ahead = filtered[-1] @ transition
    smoothed = [filtered[-1]]
    for chances in filtered[-2::-1]:
        smoothed.append(chances * (transition @ (smoothed[-1] / (chances @ transition))))
    return total, np.array(filtered), np.array(smoothed[::-1])


def _question(random: Random, method: str, length: int, of_state: str):
    """The source that ends a program, and which of the three exact answers it asks for, at which time."""
    count, time = pick(random, (1000, 4096)), int(random.integers(length))
    if method == "particle_smoother":
        return SMOOTHER.format(n=count, of_path=of_state.format(f"path[{time}]")), 2, time
    run = FILTER.format(n=count, keep=f", keep=lambda x: {of_state.format('x')}")
    if random.random() < 0.5:
        return code(run, "return filtered.log_likelihood"), 0, None
    return code(run, ENTRY.format("filtered.mean", time)), 1, time


def linear(method: str, random: Random) -> Problem:
    size, width, length = pick(random, (1, 2, 3)), pick(random, (1, 2)), pick(random, (1, 30, 200))
    question, kind, time = _question(random, method, length, "{}[0]")
    moves = ["jd.Normal(transition @ x, step)", "jd.MultivariateNormal(transition @ x, jnp.diag(step**2))"]
    if method == "particle_filter":
        moves.append("jd.from_simulator(lambda key: transition @ x + step * jax.random.normal(key, x.shape))")
    sees = pick(random, ("jd", "npd")) + ".Normal(loadings @ x, error)"
    model = (
        f"jmc.filtering.Model(jd.Normal(0.0, step), lambda x, t: {pick(random, moves)}, lambda x, t: {sees})"
    )

    def draw_case(random):
        unit, rotation = log_uniform(random, 1e-4, 1e4), np.linalg.qr(random.normal(size=(size, size)))[0]
        transition = rounded(rotation * (1 - log_uniform(random, 0.01, 1, size)))
        step, error = (
            rounded(unit * log_uniform(random, *ends)) for ends in ((0.1, 1, size), (0.7, 3, width))
        )
        loadings, state, series = rounded(random.normal(size=(width, size)) / size), np.zeros(size), []
        for _ in range(length):
            state = transition @ state + step * random.normal(size=size)
            series.append(loadings @ state + error * random.normal(size=width))
        series = np.where(random.random((length, width)) < pick(random, (0, 0.3)), np.nan, rounded(series))
        answers = kalman(series, transition, np.diag(step**2), loadings, np.diag(error**2), np.diag(step**2))
        numbers = {
            "series": series,
            "transition": transition,
            "step": step,
            "loadings": loadings,
            "error": error,
        }
        return Case(numbers, answers[kind] if time is None else answers[kind][time, 0], ("other units",))

    return Problem(code(f"model = {model}", question), draw_case)


def hidden_markov(method: str, random: Random) -> Problem:
    size, length = pick(random, (2, 3, 5)), pick(random, (2, 40, 300))
    question, kind, time = _question(random, method, length, "{} == 0")
    model = """
        model = jmc.filtering.Model(
            jd.Categorical(transition[0]),
            lambda k, t: jd.Categorical(transition[k]),
            lambda k, t: jd.Categorical(emission[k]),
        )
        """

    def draw_case(random):
        transition = random.dirichlet(np.ones(size), size) + pick(random, (0, 5)) * np.eye(size)
        transition, emission = (
            rounded(transition / transition.sum(1)[:, None]),
            rounded(random.dirichlet([2] * 4, size)),
        )
        state, series = 0, []
        for _ in range(length):
            state = np.argmax(np.log(transition[state]) + random.gumbel(size=size))
            series.append(np.argmax(np.log(emission[state]) + random.gumbel(size=4)))
        answers = forward_backward(emission.T[series], transition[0], transition)
        numbers = {"series": np.array(series, float), "transition": transition, "emission": emission}
        return Case(numbers, answers[kind] if time is None else answers[kind][time, 0])

    return Problem(code(model, question), draw_case)


GENERATORS = [
    Generator(method, family, lambda random, method=method, make=make: make(method, random), count)
    for method, count in (("particle_filter", 4), ("particle_smoother", 2))
    for family, make in (("linear models", linear), ("hidden Markov models", hidden_markov))
]
