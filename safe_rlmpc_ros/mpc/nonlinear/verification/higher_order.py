"""Step 5: how much room the terms above second order need in a tube, by proof or by sampling."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import MARGIN, SAMPLING_FACTOR
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Expansion


def rigorous_bound(expansion: Expansion, cells: slice, radii: Array) -> Array:
    """Return a proved bound on those terms in each entry of y. It is infinite if none is known.

    Args:
        expansion: The equations around the path.
        cells: Which of its cells are meant.
        radii: Of their tubes, shape (cells, stages, rows).

    Returns:
        Shape (cells, stages, n + ng).
    """
    centres = expansion.v[cells]
    rest = expansion.dynamics.enclosure(centres, _half_widths(expansion, cells, radii)).rest
    return np.where(np.isnan(rest), np.inf, rest)


def shortfall(expansion: Expansion, cells: slice, radii: Array, room: Array) -> Array:
    """Return by how much the equations at some corners of the tube exceed the room for them.

    This is the margin's check, and it proves nothing.

    Args:
        expansion: The equations around the path.
        cells: Which of its cells are meant.
        radii: Of their tubes, shape (cells, stages, rows).
        room: What the tube adds to the bare second-order terms, shape (cells, stages, n + ng).

    Returns:
        Along the axes, in the shape of `room`. Zero wherever the allowance makes up for it.
    """
    half_widths = _half_widths(expansion, cells, radii)
    stages = half_widths.shape[1]
    moves = expansion.dynamics.corner_signs(stages) * half_widths[:, :, None]
    values = expansion.dynamics.value(expansion.v[cells, :, None] + moves).swapaxes(2, 3)
    moves = moves.swapaxes(2, 3)
    first_order = expansion.slope[cells] @ moves
    bent = expansion.curvature[cells] @ moves[:, :, None]
    second_order = (bent * moves[:, :, None]).sum(axis=3) / 2
    rest = values - expansion.y[cells, ..., None] - first_order - second_order
    worst = np.abs(expansion.rotation @ rest).max(axis=3)
    lacking = np.maximum(SAMPLING_FACTOR * worst - room, 0.0)
    along_states = (np.abs(expansion.rotation).swapaxes(1, 2) @ lacking[..., None])[..., 0]
    is_allowed = (along_states <= expansion.allowance[cells]).all(axis=2, keepdims=True)
    return np.where(is_allowed, 0.0, lacking)


def margin_of(remainder: Array) -> Array:
    """Return the part of a second-order bound that is its margin."""
    return remainder * (1 - 1 / MARGIN)


def _half_widths(expansion: Expansion, cells: slice, radii: Array) -> Array:
    """Return those of v over the tube, shape (cells, stages, nv)."""
    stages = radii.shape[1]
    of_z = radii[..., expansion.estimated :][..., : expansion.dynamics.own]
    of_d_and_p = expansion.spread[cells].repeat(stages, axis=1)
    return np.concatenate([of_z, of_d_and_p], axis=2)
