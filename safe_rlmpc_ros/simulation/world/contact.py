"""How near a simulated plant comes to one obstacle, between the samples too."""

import math
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.scene_check import CONTACT, resting_speed
from safe_rlmpc_ros.scene.shapes import Obstacle
from safe_rlmpc_ros.simulation.physics.interface import Physics

# Wherever a contact is possible, the path is judged at states this many metres apart,
RESOLUTION = 1e-3
# but at no more than this many in each of its parts.
MOST_STATES = 1000


class Encounter(NamedTuple):
    """One obstacle, over one sample.

    Attributes:
        distance: The least, in metres. It is negative in contact.
        is_violation: Whether it was touched while it was still, or while the robot moved.
    """

    name: str
    distance: float
    is_violation: bool


def closest_approach(
    physics: Physics, path: Array, obstacle: Obstacle, shifts: Array | None = None
) -> Encounter:
    """Return the encounter with an obstacle along a path.

    Args:
        physics: The plant's.
        path: States at even times through a sample, shape (k, n). A single one is an instant.
        obstacle: It counts as moving if it has a speed, or if it does move.
        shifts: How far it has moved from its shape at each of those times, shape (k, d).
    """
    problem = physics.problem
    if shifts is None:
        shifts = np.zeros((len(path), problem.dimension))
    own_travel = np.linalg.norm(np.diff(shifts, axis=0), axis=1)
    is_still = not (obstacle.speed or own_travel.any())
    distances = physics.distances(path, obstacle.shape, shifts)
    if len(path) == 1:
        distance = float(distances[0])
        return Encounter(obstacle.name, distance, is_still and distance < CONTACT)

    # The least distance in each part of the path.
    least = np.minimum(distances[:-1], distances[1:])
    travel = physics.travel(path)
    closing = travel + own_travel
    may_touch = (least >= CONTACT) & (distances[:-1] + distances[1:] < closing)
    for part in np.flatnonzero(may_touch):
        count = 2 + math.ceil(min(closing[part] / RESOLUTION, MOST_STATES))
        states = np.linspace(path[part], path[part + 1], count)
        moved = np.linspace(shifts[part], shifts[part + 1], count)
        least[part] = physics.distances(states, obstacle.shape, moved).min()

    is_contact = least < CONTACT
    if not is_still:
        speeds = travel * len(travel) / problem.sample_time
        is_contact &= speeds > problem.derived(resting_speed)
    return Encounter(obstacle.name, float(least.min()), bool(is_contact.any()))
