"""Plan a round trip through 40 towns, with many annealing runs at once."""

import jax
import jax.numpy as jnp

import jmc

towns_key, search_key = jax.random.split(jax.random.key(0, impl="philox4x32"))
towns = jax.random.uniform(towns_key, (40, 2), maxval=100.0)
distances = jnp.linalg.norm(towns[:, None] - towns[None], axis=-1)


def length(tour):
    return jnp.sum(distances[tour, jnp.roll(tour, 1)])


# Given the distances, a move finds its change in length from four edges. The temperatures need no tuning.
move = jmc.moves.two_opt(distances)
runs = jmc.check(jmc.anneal(search_key, length, move, jnp.arange(40), num_steps=40_000, num_runs=128))
best = runs.best()

print(f"in the order given: {length(jnp.arange(40)):.1f} km")
print(f"shortest found:     {best.energy:.1f} km, by {jnp.sum(runs.energy < best.energy + 0.01)} of 128 runs")
print("route:", *best.position.tolist())
