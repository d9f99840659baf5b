"""The lengths and the signs of the quaternions among some states, of shape (..., n)."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import StateError

# For each quaternion, the indices of its w, x, y and z.
Quaternions = tuple[tuple[int, ...], ...]

# A measured quaternion of any other length is a fault of its source, and no rounding error.
SHORTEST = 0.5
LONGEST = 2.0


def has_attitudes(measurement: Array, quaternions: Quaternions) -> bool:
    """Say whether each quaternion of one measurement is near enough to unit length to be one."""
    return all(SHORTEST <= _length(measurement, each) <= LONGEST for each in quaternions)


def are_attitudes(rows: Array, quaternions: Quaternions) -> Array:
    """Do as `has_attitudes` does for each of some rows, shape (k, n)."""
    lengths = np.linalg.norm(rows[:, np.reshape(quaternions, (-1, 4)).astype(int)], axis=2)
    return np.asarray(((lengths >= SHORTEST) & (lengths <= LONGEST)).all(axis=1))


def has_one_sign(lower: Array, upper: Array, indices: tuple[int, ...]) -> bool:
    """Say whether minima and maxima allow only one sign of a quaternion, as qw >= 0 does."""
    return any(lower[index] >= 0 or upper[index] <= 0 for index in indices)


def as_attitudes(states: Array, quaternions: Quaternions, name: str) -> Array:
    """Return a requested state, or rows of them, with quaternions of unit length.

    Raises:
        StateError: If one is zero. `name` says what the states are.
    """
    for indices in quaternions:
        if not (np.linalg.norm(states[..., indices], axis=-1) > 0).all():
            raise StateError(f"{name} has a quaternion of zeros, which is no attitude")
    return normalised(states, quaternions)


def normalised(states: Array, quaternions: Quaternions) -> Array:
    """Return the states with each quaternion of unit length. One of zeros stays as it is."""
    if not quaternions:
        return states
    states = np.array(states, dtype=float)
    for indices in quaternions:
        parts = states[..., indices]
        lengths = np.linalg.norm(parts, axis=-1, keepdims=True)
        states[..., indices] = parts / np.where(lengths > 0, lengths, 1.0)
    return states


def negated(states: Array, indices: tuple[int, ...]) -> Array:
    """Return the same states, with the other sign for one quaternion."""
    states = np.array(states, dtype=float)
    # Unlike negation, a subtraction leaves no -0 for a message to show.
    states[..., indices] = 0.0 - states[..., indices]
    return states


def signed_like(states: Array, near: Array, quaternions: Quaternions) -> Array:
    """Return the states with the signs that bring them nearest to `near`, which broadcasts."""
    if not quaternions:
        return states
    states = np.array(np.broadcast_arrays(states, near)[0], dtype=float)
    for indices in quaternions:
        parts = states[..., indices]
        is_opposed = (parts * near[..., indices]).sum(axis=-1, keepdims=True) < 0
        states[..., indices] = np.where(is_opposed, 0.0 - parts, parts)
    return states


def continuous(rows: Array, quaternions: Quaternions) -> Array:
    """Return successive states, shape (k, n), in which no quaternion changes its sign."""
    if not quaternions:
        return rows
    rows = np.array(rows, dtype=float)
    for indices in quaternions:
        rows[:, indices] *= signs_along(rows[:, indices])
    return rows


def signs_along(parts: Array) -> Array:
    """Return the factors ±1, shape (k, 1), that take the flips out of quaternions, shape (k, 4)."""
    signs = np.ones((len(parts), 1))
    is_flip = (parts[1:] * parts[:-1]).sum(axis=1) < 0
    signs[1:, 0] = np.where(is_flip, -1.0, 1.0).cumprod()
    return signs


def _length(state: Array, indices: tuple[int, ...]) -> float:
    return math.hypot(*(state.item(index) for index in indices))
