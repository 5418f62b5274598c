"""Checks on chains, weights and generators. All work under `jit` and `vmap`."""
