"""When the last plan may go on without being verified again.

A tube holds the plant for all later time, for as long as the plant gets the plan's commands, its
unknowns are within the tube's ranges, and each residual is within the tube's W. So what is left of
it is a tube of what is left of the plan. Only its comparison with the scene has to be repeated.
"""

import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube, Verifier
from safe_rlmpc_ros.mpc.policy import Mode

# In scales: by how much rounding may put a state outside its box, or a cell outside its range.
ROUNDING = 1e-12


def backup_tube(last: NonlinearDecision, search: PlanSearch) -> Tube | None:
    """Return what is left of the last plan's tube, if that still holds the plant and is safe."""
    return _remaining(last, search) if covers(last.search.verifier, search.verifier) else None


def kept_tube(last: NonlinearDecision, search: PlanSearch, is_same_sample: bool) -> Tube | None:
    """Return the last plan's tube from this sample on, if it is as good as a new one.

    This asks more than `backup_tube`, which is a last resort: the tube must be as rigorous as this
    sample's verifier would be, and a state that is measured must be seen to lie within it.
    """
    verifier = search.verifier
    if last.mode is not Mode.OPTIMAL or last.tube is None or search.constraints.is_relaxed:
        return None
    if not (last.tube.is_proved or verifier.allows_margin):
        return None
    if not covers(last.search.verifier, verifier):
        return None
    if is_same_sample:
        tube = verifier.checked(search.x, last.tube, search.constraints)
        return tube if tube.is_safe else None
    left = _remaining(last, search)
    if left is None or not verifier.is_state_exact:
        return left
    most, least = left.extent[:, 0, : len(search.x)]
    is_within = np.maximum(search.x - most, least - search.x).max() <= ROUNDING
    return left if is_within else None


def keeps_the_scene(last: NonlinearDecision | None, search: PlanSearch) -> bool:
    """Say whether the last plan may go on for a sample in the present scene, unseen by `decide`."""
    if last is None or last.tube is None or search.constraints.is_relaxed:
        return False
    return search.verifier.checked(search.x, last.tube.shifted(), search.constraints).is_safe


def _remaining(last: NonlinearDecision, search: PlanSearch) -> Tube | None:
    """Return the last tube one sample on, if all has gone as it assumes and it is still safe."""
    is_covered = search.situation.follows and search.situation.quiet > last.age
    if last.tube is None or not is_covered:
        return None
    tube = search.verifier.checked(search.x, last.tube.shifted(), search.constraints)
    return tube if tube.is_safe else None


def covers(earlier: Verifier, later: Verifier) -> bool:
    """Say whether the ranges and the W of `earlier` include those of `later`."""
    if earlier.cells is later.cells and earlier.noise is later.noise:
        return True
    wide = earlier.cells
    narrow = later.cells
    above = (narrow.centres + narrow.radii).max(axis=0) - (wide.centres + wide.radii).max(axis=0)
    below = (wide.centres - wide.radii).min(axis=0) - (narrow.centres - narrow.radii).min(axis=0)
    has_the_ranges = (np.maximum(above, below) <= ROUNDING).all()
    return bool(has_the_ranges and (later.noise <= earlier.noise).all())
