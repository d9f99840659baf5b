"""The key `quaternions`, and what it changes in the keys that hold a state."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions, has_one_sign, normalised
from safe_rlmpc_ros.problem.cost import Cost
from safe_rlmpc_ros.problem.parsing.section import Section, suggestion
from safe_rlmpc_ros.problem.schema import Outline

_KEY = "quaternions"
_FORM = "expected lists of four states in the order w, x, y, z, as in [[qw, qx, qy, qz]]"


def parse_quaternions(
    top: Section, states: tuple[str, ...], angles: tuple[int, ...], sensors: Mapping[str, float]
) -> Quaternions:
    """Validate `quaternions`. One quaternion alone needs no outer brackets."""
    given = top.raw(_KEY, [])
    if not isinstance(given, (list, tuple)):
        raise top.error(_KEY, _FORM)
    if given and all(isinstance(each, str) for each in given):
        given = [given]
    seen: list[str] = []
    for names in given:
        if not isinstance(names, (list, tuple)) or len(names) != 4:
            raise top.error(_KEY, _FORM)
        for name in names:
            if name not in states:
                raise top.error(_KEY, f"{name!r} is not a state. {suggestion(str(name), states)}")
            if name in seen:
                raise top.error(_KEY, f"{name} is listed twice")
            if states.index(name) in angles:
                raise top.error(_KEY, f"{name} is under angles too. Keep one.")
            seen.append(name)
        if names[3].lower().endswith("w") and names[0].lower().endswith("x"):
            raise top.error(_KEY, f"w comes first, unlike in ROS messages: put {names[3]} there")
        unmeasured = [name for name in names if name not in sensors]
        if 0 < len(unmeasured) < 4:
            raise top.error(
                "sensors",
                f"a quaternion's sign cannot be told from part of it. Add {', '.join(unmeasured)}.",
            )
    return tuple(tuple(map(states.index, names)) for names in given)


def unit_state(section: Section, key: str, outline: Outline) -> Array:
    """Return the state under a key, shape (n,), with its quaternions of unit length."""
    state = section.vector(key, outline.states)
    for indices in outline.quaternions:
        if not state[list(indices)].any():
            cause = "a quaternion of zeros is no attitude. Level and unturned is w = 1."
            raise section.error(key, cause)
    return frozen(normalised(state, outline.quaternions))


def attitude_cost(cost: Cost, quaternions: Quaternions) -> Cost:
    """Return the cost with a unit target, and with each w weighing at least as much as its z.

    A turn about z trades w for z. With no weight on w, the cost would be flat at a yaw of π, and
    could not tell a yaw from its mirror image about π. Near no turn, w adds next to nothing.
    """
    target = cost.state_target.copy()
    weight = cost.state_weight.copy()
    for indices in quaternions:
        w, _, _, z = indices
        weight[w, w] = max(weight[w, w], weight[z, z])
        if not target[list(indices)].any():
            # A target's entries are zero unless they are given.
            target[w] = 1.0
    target = frozen(normalised(target, quaternions))
    return replace(cost, state_target=target, state_weight=frozen(weight))


def attitude_ranges(
    section: Section, states: tuple[str, ...], lower: Array, upper: Array, quaternions: Quaternions
) -> tuple[Array, Array]:
    """Return the states' minima and maxima, less those that unit length keeps by itself.

    No tube would fit under qw <= 1, where a level plant rests.
    """
    lower = lower.copy()
    upper = upper.copy()
    for indices in quaternions:
        for index in indices:
            lower[index] = -np.inf if lower[index] <= -1 else lower[index]
            upper[index] = np.inf if upper[index] >= 1 else upper[index]
        lopsided = [states[index] for index in indices if lower[index] != -upper[index]]
        if lopsided and not has_one_sign(lower, upper, indices):
            raise section.document.error(
                "constraints",
                f"the limits of {lopsided[0]} differ between q and -q, which are one attitude. "
                f"Make them symmetric, or settle the sign with a minimum of 0 or more for "
                f"{states[indices[0]]}.",
            )
    return frozen(lower), frozen(upper)
