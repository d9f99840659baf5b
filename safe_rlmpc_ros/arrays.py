"""The array type, and the small operations on it that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_rlmpc_ros.errors import StateError

Array = NDArray[Any]


def frozen(values: ArrayLike) -> Array:
    """Return a contiguous, read-only float copy, so that a value cannot change behind its owner."""
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


def as_vector(values: ArrayLike, size: int, name: str) -> Array:
    """Return a float copy of shape (size,). A column, a row and a lone number are accepted."""
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise StateError(f"the {name} is not a list of numbers: {error}") from None
    if vector.shape == (size,):
        return vector
    if vector.size != size or np.squeeze(vector).ndim > 1:
        raise StateError(f"the {name} has shape {vector.shape}, but the problem needs ({size},)")
    return vector.reshape(size)


def symmetric(matrices: Array) -> Array:
    """Return the symmetric part of each matrix in the last two axes."""
    return (matrices + np.swapaxes(matrices, -1, -2)) / 2


def block_diagonal(*blocks: Array) -> Array:
    """Return square blocks along a diagonal."""
    ends = np.cumsum([len(block) for block in blocks])
    matrix = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        matrix[end - len(block) : end, end - len(block) : end] = block
    return matrix
