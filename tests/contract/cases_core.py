import jax

import jmc
from tests.contract.case import Case

CASES = [
    Case(
        "replicate", lambda key, x: jmc.replicate(lambda k: x * jax.random.normal(k), key, 10, batch_size=4)
    ),
]
