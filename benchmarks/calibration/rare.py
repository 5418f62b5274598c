import jax.numpy as jnp
import numpy as np
from scipy import stats

import jmc
from benchmarks.calibration.trial import Trial
from jmc import problems
from jmc.distributions import Normal

NORMAL = Normal(0.0, 1.0)


def worked(name, problem, share=1.0, errs_wide="", **params):
    answer = problem.answer(**params)["value"]
    return Trial(name, lambda key: problem(key, **params), answer, share=share, errs_wide=errs_wide)


def decoy(larger):
    """Two branches, of which the far rarer one stays nearer the threshold. `larger` joins their margins."""

    def score(x):
        return larger(x[0] - 6, 10 * (x[1] - 4))

    return lambda key: jmc.rare_event(key, score, Normal(np.zeros(2), 1.0), threshold=0.0, num_samples=1024)


def hidden_maximum(a, b):
    return jnp.where(a > b, a, b)


def weighted_quantile(key):
    return jmc.importance_sample(key, NORMAL.log_prob, Normal(2.0, 2.0), num_samples=2000).quantile_estimate(
        0.99
    )


TRIALS = [
    worked("rare_event, linear at 3e-7", problems.linear_limit_state, 0.25),
    worked("rare_event, linear at 1e-12", problems.linear_limit_state, 0.25, distance=7.0),
    worked("rare_event, four branches", problems.four_branches, 0.5),
    worked("rare_event, parabola", problems.parabolic_limit_state, 0.5),
    Trial("rare_event, a decoy in a maximum", decoy(jnp.maximum), stats.norm.sf([4, 6]).sum(), share=0.5),
    Trial("rare_event, a decoy in another formula", decoy(hidden_maximum), sound=False, share=0.25),
    worked("VEGAS+, one peak in 9 dimensions", problems.lepage_peaks, 0.25, dimension=9, num_peaks=1),
    worked("VEGAS+, two peaks in 8 dimensions", problems.lepage_peaks, 0.25),
    worked("BrownianMotion, Asian call", problems.asian_call, 0.25, "one net has a cautious error bar"),
    worked("quantile of a simulated queue", problems.queue_wait, num_samples=2000),
    Trial(
        "quantile, 20 draws beyond",
        lambda key: jmc.quantile(key, lambda z: z, NORMAL, 0.99, num_samples=2000),
        stats.norm.ppf(0.99),
    ),
    Trial("quantile of weighted draws", weighted_quantile, stats.norm.ppf(0.99)),
]
