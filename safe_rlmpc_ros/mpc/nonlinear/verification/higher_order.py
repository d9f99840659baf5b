"""How much room the terms above second order need in a tube: by proof, or by sampling."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import MARGIN, SAMPLING_FACTOR
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Expansion


def rigorous_bound(expansion: Expansion, radii: Array) -> Array:
    """Bound those terms in each entry of y, for as many of the first cells as there are `radii`.

    The shapes are (cells, stages, rows) and (cells, stages, n + ng).
    """
    rest = expansion.dynamics.enclosure(expansion.v[: len(radii)], _box(expansion, radii)).rest
    return np.where(np.isnan(rest), np.inf, rest)


def shortfall(expansion: Expansion, radii: Array, room: Array) -> Array:
    """Return by how much the equations at some corners of the tube exceed the room for them.

    Args:
        expansion: The equations around the path.
        radii: Shape (cells, stages, rows).
        room: What the tube adds to the bare second-order terms, shape (cells, stages, n + ng).

    Returns:
        Along the axes, in the shape of `room`. Zero wherever the allowance makes up for it.
    """
    box = _box(expansion, radii)
    moves = expansion.dynamics.corner_signs[: box.shape[1]] * box[:, :, None]
    values = expansion.dynamics.value(expansion.v[:, :, None] + moves).swapaxes(2, 3)
    moves = moves.swapaxes(2, 3)
    bent = (expansion.curvature @ moves[:, :, None] * moves[:, :, None]).sum(axis=3) / 2
    rest = values - expansion.y[..., None] - expansion.slope @ moves - bent
    lacking = np.maximum(SAMPLING_FACTOR * np.abs(expansion.turn @ rest).max(axis=3) - room, 0.0)
    boxed = (np.abs(expansion.turn).swapaxes(1, 2) @ lacking[..., None])[..., 0]
    is_allowed = (boxed <= expansion.allowance).all(axis=2, keepdims=True)
    return np.where(is_allowed, 0.0, lacking)


def margin_of(remainder: Array) -> Array:
    """Return the part of a second-order bound that is its margin."""
    return remainder * (1 - 1 / MARGIN)


def _box(expansion: Expansion, radii: Array) -> Array:
    """Return the half-widths of v."""
    own = radii[..., : expansion.dynamics.own]
    spread = expansion.spread[: len(radii)].repeat(own.shape[1], axis=1)
    return np.concatenate([own, spread], axis=2)
