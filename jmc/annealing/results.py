"""What annealing returns."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.results import Result
from jmc.core.status import Status, is_fatal, union
from jmc.core.trees import PyTree, pytree, replace


@pytree
class AnnealingTrace:
    """The state after every `trace_every` steps. Each field has the axes (runs..., records, ...).

    Attributes:
        step: How many steps had been taken.
        temperature: The temperature of the last of them.
        energy: The current energy.
        best_energy: The lowest energy so far.
        position: The current position.
    """

    step: Array
    temperature: Array
    energy: Array
    best_energy: Array
    position: PyTree


@pytree
class Optimum(Result):
    """The best state that each annealing run saw. With many runs, every field has a first axis of runs.

    Attributes:
        position: Where the energy was lowest. Its derivative is stopped.
        energy: The energy there. Its derivative holds `position` fixed.
        acceptance_rate: The share of moves accepted.
        status: 0, or the `Status` flags that apply.
        trace: None, unless `trace_every` was given. Then its fields `step`, `temperature`, `energy`,
            `best_energy` and `position` have the axes (runs..., records, ...).

    >>> import jax.numpy as jnp, jmc
    >>> runs = jmc.Optimum(jnp.array([7, 8]), jnp.array([2.0, 1.0]), jnp.ones(2), jnp.zeros(2, int))
    >>> runs.best()
    Optimum(position=8, energy=1, acceptance_rate=1)
    """

    position: PyTree
    energy: Array
    acceptance_rate: Array
    status: Array
    trace: AnnealingTrace | None = None

    reported = ("position", "energy", "acceptance_rate")
    _messages: ClassVar = {
        Status.NOT_CONVERGED: (
            "The search never left its start, as every move was refused or changed nothing. Or, for spins, "
            "the last descent did not reach a local minimum.",
            "Raise the temperature, or check the move; if the start is known to be the best, ignore this. "
            "For spins, raise num_sweeps.",
        ),
        Status.INACCURATE: (
            "The rise that the move returned is not the change in energy; or a selection rests on rounding; "
            "or an energy is so large that rounding hides differences that matter.",
            "Correct the move, or return only the position. In select_variables, drop what gives y away, "
            "or subtract nearly equal columns. For a large energy, enable float64, take out a constant, or "
            "give spins whole weights.",
        ),
    }

    def best(self) -> "Optimum":
        """The run with the lowest energy, over all axes of runs. Failed runs come last."""
        energies, status = jnp.asarray(self.energy), jnp.asarray(self.status)
        if jnp.issubdtype(energies.dtype, jnp.integer):
            energies = jnp.where(is_fatal(status), np.iinfo(energies.dtype).max, energies)
        else:
            energies = jnp.where(jnp.isnan(energies), jnp.inf, energies)
        index = jnp.unravel_index(jnp.argmin(energies), energies.shape)
        winner: Optimum = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)
        # A run whose energy was rounded to the winner's may in truth be lower.
        doubt = union(jnp.where(energies == energies[index], status & int(Status.INACCURATE), 0))
        return replace(winner, status=winner.status | doubt)
