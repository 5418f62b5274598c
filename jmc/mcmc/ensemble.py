"""Many chains of one kernel, laid out as the hardware likes, and the loop that advances them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jmc.core import backend
from jmc.core.backend import key_at
from jmc.core.status import Status
from jmc.core.trees import PyTree
from jmc.core.unrolling import unrolled
from jmc.mcmc.kernel import Info, Kernel, State

# A block of noise serves at most this many steps. More would save nothing, and would cost memory under vmap.
MAX_BLOCK_STEPS = 128
# A step with this much noise fills a CPU on its own, and reads it faster than from a block.
LARGE_STEP = 2**15


class Counts(NamedTuple):
    """What each chain's steps have reported so far: acceptances, NaN proposals and flags.

    They are the rows of one array, because with few chains a step costs as much as it has arrays to update.
    """

    rows: Array

    def add(self, info: Info) -> "Counts":
        """The tally after one more step."""
        accepted: Any = sum(leaf.astype(jnp.int32) for leaf in jax.tree.leaves(info.is_accepted))
        is_nan = (info.status & int(Status.NAN_DENSITY)) != 0
        index = jnp.arange(3)[:, None]
        counts = self.rows + jnp.where(index == 0, accepted[None], is_nan.astype(jnp.int32)[None])
        return Counts(jnp.where(index == 2, self.rows | info.status[None], counts))

    @property
    def accepted(self) -> Array:
        """How many proposals were accepted."""
        return self.rows[0]

    @property
    def num_nan(self) -> Array:
        """How many steps met a NaN."""
        return self.rows[1]

    @property
    def status(self) -> Array:
        """Every flag that was set."""
        return self.rows[2]


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """`num_chains` chains of `kernel`.

    Between `pack` and `unpack`, a state of ours has its chain axis last, where the arithmetic of one step
    vectorises across chains on every backend, and one `scale` for all chains. Step t draws its noise from
    `fold_in(key, t)`, so draws do not depend on the thinning, the block size or the devices.
    """

    kernel: Kernel
    key: Array
    template: PyTree  # one chain's state
    num_chains: int
    mesh: Mesh | None

    @property
    def axis(self) -> int:
        """Where packed arrays have their chain axis. Other libraries' kernels expect to find it first."""
        return -1 if isinstance(self.template, State) else 0

    def pack(self, states: PyTree) -> PyTree:
        """Lay out states whose chain axis is first."""
        if self.axis == 0:
            return self.shard(states, 0)
        chains = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states._replace(scale=None))
        return self.shard(chains, -1)._replace(scale=jax.tree.map(lambda leaf: leaf[0], states.scale))

    def unpack(self, states: PyTree) -> PyTree:
        """The inverse of `pack`."""
        return jax.vmap(lambda state: state, [self._axes], axis_size=self.num_chains)(states)

    @property
    def _axes(self) -> Any:
        last: Any = -1
        return 0 if self.axis == 0 else State(last, last, last, None)

    def shard(self, tree: PyTree, axis: int | None) -> PyTree:
        """Split the chain axis among the devices; with None, give every device the whole."""
        if self.mesh is None:
            return tree
        mesh = backend.flat_mesh(self.mesh)

        def constrain(leaf: Array) -> Any:
            spec = (
                PartitionSpec() if axis is None else PartitionSpec(*[None] * (axis % leaf.ndim), backend.AXIS)
            )
            return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, spec))

        return jax.tree.map(constrain, tree)

    def noise(self, step: Any) -> PyTree:
        """The noise of one step, with the chain axis last."""
        return self.kernel.noise(key_at(self.key, step), self.template, self.num_chains)

    @functools.cached_property
    def noise_size(self) -> int:
        """How many numbers that is."""
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(lambda: self.noise(0))))

    def noise_from(self, first_step: Array, num_steps: int) -> Callable[[Array], PyTree]:
        """The noise of `num_steps` consecutive steps, as a function of a step's place among them."""
        if backend.on_cpu() and self.noise_size >= LARGE_STEP:
            return lambda index: self.shard(self._stored_noise(first_step + index), -1)
        block = self.shard(jax.vmap(self.noise)(first_step + jnp.arange(num_steps)), -1)
        return lambda index: jax.tree.map(lambda rows: _row(rows, index), block)

    def _stored_noise(self, step: Array) -> PyTree:
        """It is stored flat, or XLA might leave the chain axis first in memory."""
        flat = backend.stored(lambda: jax.tree.map(jnp.ravel, self.noise(step)))
        return jax.tree.map(lambda x, like: x.reshape(like.shape), flat, jax.eval_shape(self.noise, step))

    def move(self, noise: PyTree, states: PyTree) -> tuple[PyTree, Info]:
        """One step of every chain."""
        return jax.vmap(unrolled(self.kernel.move), (-1, self._axes), (self._axes, 0))(noise, states)

    def block_steps(self) -> int:
        """How many steps' noise to draw at once."""
        return min(max(backend.block_elements() // self.noise_size, 2), MAX_BLOCK_STEPS)

    def num_decisions(self) -> int:
        """How many proposals a step makes: one, or one for each block of a Gibbs sweep."""
        scale = getattr(self.template, "scale", None)
        return len(scale) if self.axis == -1 and isinstance(scale, dict) else 1

    def empty_tally(self) -> Counts:
        """The tally before any step."""
        return Counts(jnp.zeros((3, self.num_chains), jnp.int32))

    def advance(
        self,
        states: PyTree,
        first_step: int,
        num_draws: int,
        thin: int,
        record: Callable[[Any], PyTree],
        report: Callable[[Array], None],
    ) -> tuple[PyTree, Counts, PyTree]:
        """Take `num_draws * thin` steps, and stack `record(state)` after every `thin`, as (chain, draw, ...).

        Records gather a page at a time in the loop's own layout, so that the whole is never held twice.
        """
        observe = jax.vmap(record, [self._axes], self.axis, axis_size=self.num_chains)
        one = jax.eval_shape(observe, states)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(one))
        page_draws = min(max(backend.block_elements() // max(numbers, 1), 1), num_draws)
        num_pages = -(-num_draws // page_draws)
        chain_axis = 1 if self.axis == 0 else -1
        blank = self.shard(
            jax.tree.map(lambda x: jnp.zeros((page_draws, *x.shape), x.dtype), one), chain_axis
        )

        def chains_first(page: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, chain_axis, 0), page)

        def run_page(index: Any, carry: PyTree) -> PyTree:
            # The first page is the short one, so that the second overwrites what it leaves unused.
            end = num_draws - (num_pages - 1 - index) * page_draws
            first = jnp.maximum(end - page_draws, 0)
            chains, page = self._fill(
                carry[:2], first_step + first * thin, end - first, page_draws, thin, observe, report
            )
            return chains, page, _written(carry[2], chains_first(page), first, axis=1)

        records = jax.tree.map(
            lambda x: jnp.zeros((x.shape[0], num_draws, *x.shape[2:]), x.dtype),
            jax.eval_shape(chains_first, blank),
        )
        carry = ((states, self.empty_tally()), blank, self.shard(records, 0))
        (states, tally), _, records = jax.lax.fori_loop(0, num_pages, run_page, carry)
        return states, tally, records

    def _fill(
        self,
        carry: PyTree,
        first_step: Array,
        num_draws: Array,
        max_draws: int,
        thin: int,
        observe: Callable[[PyTree], PyTree],
        report: Callable[[Array], None],
    ) -> PyTree:
        """Advance `carry`, which is ((states, tally), page), until the page holds `num_draws` records.

        One block of noise serves several draws, or one of the equal parts into which a long draw is cut.
        """
        limit = self.block_steps()
        num_parts = -(-thin // limit)
        part_steps = -(-thin // num_parts)
        block_draws = min(max(limit // thin, 1), max_draws)

        def run_block(block: Array, carry: PyTree) -> PyTree:
            first_draw, part = block // num_parts * block_draws, block % num_parts
            offset = first_step + first_draw * thin + part * part_steps
            noise_at = self.noise_from(offset, block_draws * part_steps)
            num_steps = jnp.minimum(part_steps, thin - part * part_steps)

            def run_step(index: Array, chains: tuple[PyTree, Counts]) -> tuple[PyTree, Counts]:
                states, info = self.move(noise_at(index), chains[0])
                return states, chains[1].add(info)

            def run_draw(draw: Array, carry: PyTree) -> PyTree:
                (chains, page), first = carry, draw * part_steps
                if part_steps == 1:
                    chains = run_step(first, chains)
                else:
                    chains = jax.lax.fori_loop(first, first + num_steps, run_step, chains)
                new = jax.tree.map(lambda leaf: leaf[None], observe(chains[0]))
                return chains, _written(page, new, first_draw + draw, axis=0)

            num_left = jnp.minimum(block_draws, num_draws - first_draw)
            carry = jax.lax.fori_loop(0, num_left, run_draw, carry)
            report(offset + num_left * num_steps)
            return carry

        return jax.lax.fori_loop(0, -(-num_draws // block_draws) * num_parts, run_block, carry)


def _written(whole: PyTree, part: PyTree, start: Array, axis: int) -> PyTree:
    def write(old: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(old, new, start, axis, allow_negative_indices=False)

    return jax.tree.map(write, whole, part)


def _row(rows: Array, index: Any) -> Array:
    """`rows[index]`, for an index that is known to be in range."""
    if jnp.issubdtype(rows.dtype, jax.dtypes.prng_key):
        rows = jax.random.clone(rows)  # JAX's reuse checker cannot tell that each step takes another row

    def take() -> Array:
        return jnp.asarray(
            jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
        )

    # A CPU does not vectorise a loop that reads many coordinates through a moving offset.
    return backend.stored(take) if rows.ndim > 2 and rows.size >= 512 * len(rows) else take()
