"""A problem of your own: `own_problem.toml` runs it."""

import math

import jax.numpy as jnp

import jmc


def run(key, rate: float, deadline: float, num_samples: int):
    """One run: estimate the chance that three jobs in a row, each of exponential length, miss a deadline."""
    jobs = jmc.distributions.Exponential(jnp.full(3, rate))
    return jmc.expectation(key, lambda times: times.sum() > deadline, jobs, num_samples=num_samples)


def answer(rate, deadline, num_samples):
    """The exact chance, which lets the summary give bias, RMSE and coverage."""
    mean = rate * deadline
    return {"value": math.exp(-mean) * (1 + mean + mean**2 / 2)}
