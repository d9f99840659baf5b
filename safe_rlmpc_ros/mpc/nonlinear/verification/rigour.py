"""When a sampled margin may stand in for the proof: only if no proved tube is to be had."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.design import Design
from safe_rlmpc_ros.mpc.nonlinear.first import lack_of_room
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier


def verifier_for(dynamics: Dynamics, design: Design, cells: Cells, noise: Array) -> Verifier:
    """Return the verifier for some ranges and a W. The arguments are those of `Verifier`.

    It allows a margin only if no proved tube holds the plant anywhere, or if only a margin holds it
    at the file's start or target. Otherwise a plan that cannot be proved is refused, since what
    defeats the proof, such as a narrow peak, is just what sampling misses.
    """
    by_proof = Verifier(dynamics, cells, noise)
    if dynamics.problem.safety.require_proof:
        return by_proof
    with_margin = Verifier(dynamics, cells, noise, allows_margin=True)
    is_proved = _has_room(by_proof, design)
    needs_margin = not is_proved.all() and (_has_room(with_margin, design) & ~is_proved).any()
    return with_margin if needs_margin or lack_of_room(by_proof, design) else by_proof


def _has_room(verifier: Verifier, design: Design) -> Array:
    """Say if the tube is narrower than every limit's range, near the start and near the target."""
    points = design.points[:2]
    gains = design.gains[:2]
    tube = verifier.at_rest(points, gains)
    if tube is None:
        return np.zeros(len(points), dtype=bool)
    fits = np.subtract(*tube.extent) < np.subtract(*verifier.dynamics.bounds)
    return tube.is_bounded & fits.all(axis=1)
