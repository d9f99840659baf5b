"""The design and the first θ of a problem, or the reason why it has no tube."""

import numpy as np

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.design import Design, Search, resting_points
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verifier import Verifier
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope

# In scales. A W of zero still has to hold this, the error of the controller's own integration.
INTEGRATION_ERROR = 1e-6
UNBOUNDED = (
    "no feedback was found that keeps the tube bounded, so no safe plan exists. Either the model "
    "is too uncertain, or the inputs do not reach a state that does not decay."
)


def first_design(problem: Problem) -> tuple[Design, NonlinearParameters]:
    """Return what all of a problem's MPCs have in common, or raise `ProblemError`."""
    dynamics, rules = problem.derived(Dynamics), noise_rules(problem)
    equations, offsets = dynamics.equations, rules.first_offsets()
    if equations.duration is not None:
        least = np.abs(rules.first.M) @ (INTEGRATION_ERROR * dynamics.scale[: dynamics.n])
        offsets = np.where(offsets == 0, least, offsets)
    noise = Polytope(rules.first.M, offsets)
    if not len(points := resting_points(dynamics)):
        raise ProblemError(
            f"{problem.source}: model.equations: no steady state was found within the limits, and "
            "each plan must end in one. Check that the inputs can hold the plant still."
        )
    radius = noise.radius / dynamics.scale[: dynamics.n]
    design = Search(dynamics, points, radius).run()
    cells = Cells.covering(dynamics, equations.low, equations.high, design.counts)
    if cause := lack_of_room(Verifier(dynamics, cells, radius), design):
        changing = ", ".join(unknown.name for unknown in equations.unknowns if unknown.changes)
        ranges = f"the range of {changing}, which changes" if changing else "the unknowns' ranges"
        raise ProblemError(
            f"{problem.source}: model: {cause}\nNarrow {ranges}, reduce the disturbances or the "
            "noise, shorten sample_time, or widen the limits."
        )
    reference = problem.mpc.state_reference
    aim = problem.cost.state_target if reference is None else reference
    return design, NonlinearParameters(noise.M, noise.m, equations.low, equations.high, 0, aim)


def lack_of_room(verifier: Verifier, design: Design) -> str | None:
    """Say why the plant cannot be held safely at any of the design's steady states, if so."""
    dynamics, tube = verifier.dynamics, verifier.at_rest(design.points, design.gains)
    if tube is None or not tube.is_bounded.any():
        return UNBOUNDED
    width, room = np.subtract(*tube.extent), np.subtract(*dynamics.bounds)
    taken = np.where(tube.is_bounded[:, None], width / room, np.inf)
    best = int(taken.max(axis=1).argmin())
    if taken[best, row := int(taken[best].argmax())] >= 1:
        size = dynamics.sizes[row]
        return (
            f"the tube needs {width[best, row] * size:.3g} of {dynamics.names[row]}'s "
            f"range of {room[row] * size:.3g}, so no safe plan exists."
        )
    # The tail of a whole plan is a little larger, and it is that one which must be bounded.
    plan = Plan.holding(design.points[best], design.gains[best], dynamics.stages)
    tubes = (each.tube(plan.points[0, : dynamics.nx], plan) for each in verifier.refinements)
    return None if any(tubes) else UNBOUNDED
