"""Answers by enumeration, in Python's own integers where that matters."""

import itertools

import numpy as np


def states(size, low=-1):
    return np.array(list(itertools.product([low, 1], repeat=size)))


def energies(matrix, fields, positions):
    kind = object if np.asarray(matrix).dtype.kind == "i" else float
    positions = np.asarray(positions).astype(kind)
    fields = np.broadcast_to(fields, len(matrix)).astype(kind)
    return np.sum(positions @ np.asarray(matrix).astype(kind) * positions, axis=-1) + positions @ fields


def lowest_rise(matrix, fields, positions, low=-1):
    """The least change in energy that one flip can bring to any of the positions."""
    positions, matrix = np.asarray(positions), np.asarray(matrix)
    symmetric = matrix + matrix.T - 2 * np.diag(matrix.diagonal())
    local = positions @ symmetric + fields + (1 + low) * matrix.diagonal()
    return np.min((low + 1 - 2 * positions) * local)


def torus(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.concatenate([np.stack([nodes, np.roll(nodes, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)])
