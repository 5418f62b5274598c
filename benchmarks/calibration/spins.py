import functools

import numpy as np

import jmc
from benchmarks.calibration.trial import Trial
from jmc.problems.modes import ising_log_evidence

NODES = np.arange(256).reshape(16, 16)
EDGES = np.concatenate([np.stack([NODES, np.roll(NODES, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)])


def log_z(key, beta, **options):
    return jmc.ising.sample(
        key, jmc.ising.Model(-1, edges=EDGES), 1 / beta, num_particles=512, **options
    ).log_evidence


TRIALS = [
    *(
        Trial(
            f"population annealing, 16 x 16 torus, beta {beta:.2f}: log Z",
            functools.partial(log_z, beta=beta),
            ising_log_evidence(beta, 16) + 256 * np.log(2),
            share=0.1,
        )
        for beta in (0.3, 0.4406868, 0.6)
    ),
    Trial(
        "population annealing with 16 sweeps",
        functools.partial(log_z, beta=0.6, num_sweeps=16),
        sound=False,
        share=0.1,
    ),
]
