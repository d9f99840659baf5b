"""How often the planner runs, and for how long, while the last plan is still good to go on with.

Safety does not depend on any of this. Work is counted and not timed, so that a run gives the same
commands on any machine. Its unit is about a second of the machine in docs/performance.md.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier

# A step is slight if it moves none of the first few stages by so many scales, and if it saves no
# more than a share of the plan's cost, or a trifle beside the largest weight of the stage cost.
FIRST_STAGES = 3
SLIGHT_CHANGE = 0.08
SLIGHT_SHARE = 0.05
TRIFLE = 1e-3
MOST_TELLING_DAMPING = 2.0
# Each slight step lengthens the pause after it by so many samples, up to the longest.
PAUSE_GROWTH = 2
LONGEST_PAUSE = 4
# A pause shortens the time that a plan looks ahead, by no more than this share of the horizon.
HORIZON_SHARE = 0.2
# In scales: a pause ends once the state is this far from the plan's own path.
STRAY = 0.03

# The work of one of the planner's programs: a fixed part, and one for each entry of its Hessian.
PROGRAM_WORK = 1e-3
HESSIAN_WORK = 6e-8
# That of a tube: a fixed part, and one for each cell, stage, and entry of the closed loop's matrix.
TUBE_WORK = 4e-4
ENTRY_WORK = 2.2e-7
# A tube that has no bound is given up after about this share of its work.
UNBOUNDED_SHARE = 0.35
# A search may fill this share of the sample time, until the plan is so many samples old.
SAMPLE_SHARE = 0.36
OLDEST_PLAN = 8


def is_slight(before: Plan, after: Plan, objective: Objective, fixed: int, damping: float) -> bool:
    """Say whether a step shows that there is little to gain by planning.

    Args:
        before: The plan that the step starts from.
        after: The one that it leads to.
        objective: What the step is for.
        fixed: How many of the first inputs were not free.
        damping: The step's own. A step that was only kept short shows nothing.
    """
    if damping > MOST_TELLING_DAMPING:
        return False
    first = slice(fixed + FIRST_STAGES)
    if not np.abs(after.points[first] - before.points[first]).max() < SLIGHT_CHANGE:
        return False
    old_cost, new_cost = objective.value(np.array([before.points, after.points]), before.points[0])
    return bool(old_cost - new_cost < SLIGHT_SHARE * new_cost + TRIFLE)


def longer_pause(pause: int, stages: int) -> int:
    """Return for how many samples the planner may rest after one more slight step."""
    return min(pause + PAUSE_GROWTH, LONGEST_PAUSE, int(HORIZON_SHARE * stages))


def has_strayed(x: Array, plan: Plan) -> bool:
    """Say whether the state x, shape (nx,), is too far from the plan's path for a pause."""
    return bool(np.abs(x - plan.points[0, : len(x)]).max() > STRAY)


def program_work(dynamics: Dynamics) -> float:
    """Return the work of one of the planner's programs."""
    return PROGRAM_WORK + HESSIAN_WORK * (dynamics.stages * dynamics.m) ** 2


def tube_work(verifier: Verifier) -> float:
    """Return the work of one bounded tube."""
    return TUBE_WORK + len(verifier.cells.radii) * verifier.dynamics.stages * stage_work(verifier)


def stage_work(verifier: Verifier) -> float:
    """Return the work of one stage of a tube, in one cell."""
    dynamics = verifier.dynamics
    departure = dynamics.nx if verifier.is_state_exact else dynamics.nx + dynamics.n
    return ENTRY_WORK * departure**2


def allowance(verifier: Verifier) -> float:
    """Return the work that a sample allows.

    Where its share of the time does not even hold one step, it is enough for a shorter one too.
    """
    share = SAMPLE_SHARE * verifier.dynamics.problem.sample_time
    one_try = program_work(verifier.dynamics) + tube_work(verifier)
    return share if one_try < share else one_try + 1.01 * tube_work(verifier)
