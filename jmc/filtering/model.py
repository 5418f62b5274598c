"""A state-space model."""

from collections.abc import Callable

from jax import Array

from jmc.core.arguments import check_callable
from jmc.core.trees import PyTree, assign, pytree, static


@pytree
class Model:
    """A hidden Markov process x_0, x_1, ..., of which each state x_t is observed once, as y_t.

    A state may be any pytree of arrays, discrete ones too. Each of the three laws is a distribution of any
    library, or a pytree of independent ones. In the first two, a plain array stands for a part that is
    certain, and a part may come from `jmc.distributions.from_simulator`.

    Args:
        initial: The law of x_0.
        transition_fn: `transition_fn(state, t)` is the law of x_t, given that x_(t-1) is `state`.
        observation_fn: `observation_fn(state, t)` is the law of y_t, given that x_t is `state`.

    >>> import jmc
    >>> from jmc.distributions import Normal
    >>> level = jmc.filtering.Model(Normal(), lambda x, t: Normal(x, 0.5), lambda x, t: Normal(x, 1.0))
    >>> level.transition_fn(3.0, 1)
    Normal(loc=3, scale=0.5)
    """

    initial: PyTree
    transition_fn: Callable[[PyTree, Array], PyTree] = static()
    observation_fn: Callable[[PyTree, Array], PyTree] = static()

    def __init__(
        self,
        initial: PyTree,
        transition_fn: Callable[[PyTree, Array], PyTree],
        observation_fn: Callable[[PyTree, Array], PyTree],
    ) -> None:
        if callable(initial) and (isinstance(initial, type) or not hasattr(initial, "sample")):
            raise TypeError(
                "initial must be a distribution or a value, not a function or a class. For a function of a "
                "key, use jmc.distributions.from_simulator"
            )
        check_callable("transition_fn", transition_fn, "state, t")
        check_callable("observation_fn", observation_fn, "state, t")
        assign(self, initial=initial, transition_fn=transition_fn, observation_fn=observation_fn)

    def __repr__(self) -> str:
        return f"Model(initial={self.initial!r}, ...)"
