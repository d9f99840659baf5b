"""The design and the first θ of a problem, or the reason why it has no tube."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.nonlinear.constants import INTEGRATION_ERROR
from safe_rlmpc_ros.mpc.nonlinear.design import Design, Search, resting_points
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.room import UNBOUNDED, Room
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.mpc.refusal import NoRoomError, built_or_refused, unsteerable
from safe_rlmpc_ros.problem import remedies
from safe_rlmpc_ros.problem.remedies import Remedy
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope

UNPROVED = (
    "safety.require_proof is set, and no steady state that was tried has a tube that rests on "
    "proof alone, so no safe plan exists. Without that key, a sampled margin would stand in."
)


def first_design(problem: Problem) -> tuple[Design, NonlinearParameters]:
    """Return what all of a problem's MPCs have in common, or raise `ProblemError`."""
    return built_or_refused(problem, _designed, _ladders)


def _ladders(problem: Problem) -> list[list[Remedy]]:
    return [
        remedies.narrower_unknowns(problem),
        remedies.smaller_disturbances(problem),
        remedies.shorter_samples(problem),
    ]


def _designed(problem: Problem) -> tuple[Design, NonlinearParameters]:
    dynamics = problem.derived(Dynamics)
    rules = noise_rules(problem)
    equations = dynamics.equations
    offsets = rules.first_offsets()
    if equations.duration is not None:
        least = np.abs(rules.first.M) @ (INTEGRATION_ERROR * dynamics.scale[: dynamics.n])
        offsets = np.where(offsets == 0, least, offsets)
    noise = Polytope(rules.first.M, offsets)
    points = resting_points(dynamics)
    if not len(points):
        raise ProblemError(
            f"{problem.source}: model.equations: no steady state was found within the limits, and "
            "each plan must end in one. Check that the inputs can hold the plant still."
        )
    radius = noise.radius / dynamics.scale[: dynamics.n]
    design, cause = _searched(dynamics, points, radius, allows_margin=False)
    if cause:
        design, cause = _searched(dynamics, points, radius, allows_margin=True)
        if cause is None and problem.safety.require_proof:
            cause = UNPROVED
    if cause:
        unsteered = _unsteered(dynamics, points) if cause == UNBOUNDED else ""
        raise NoRoomError(f"{problem.source}: model: {cause}{unsteered}")
    reference = problem.mpc.state_reference
    aim = problem.cost.state_target if reference is None else reference
    return design, NonlinearParameters(noise.M, noise.m, equations.low, equations.high, 0, aim)


def _searched(
    dynamics: Dynamics, points: Array, noise: Array, allows_margin: bool
) -> tuple[Design, str | None]:
    """Return the best design for the first ranges, and why it will not do, if so."""
    design = Search(dynamics, points, noise, allows_margin).run()
    cells = Cells.covering(dynamics, dynamics.equations.low, dynamics.equations.high, design.counts)
    return design, Room(Verifier(dynamics, cells, noise, allows_margin), design).lack


def _unsteered(dynamics: Dynamics, points: Array) -> str:
    """Return a sentence on the states that no input reaches at any of the steady `points`."""
    p = dynamics.scaled_unknowns(dynamics.equations.values)
    transitions = dynamics.transition(dynamics.tangent(dynamics.arguments(points, p))[1])
    if not np.isfinite(transitions).all():
        return ""
    nx = dynamics.nx
    found = [unsteerable(each[:, :nx], each[:, nx:], 1 - 1e-9) for each in transitions]
    if not all(found):
        return ""
    _, stuck = found[0][0]
    names = ", ".join(dict.fromkeys(dynamics.names[index] for index in stuck))
    return (
        f"\nAt rest, no input moves {'a mix of ' * (len(stuck) > 1)}{names}, which does not settle "
        "by itself. Each plan must end where feedback holds the plant, or where one input stops it "
        "dead."
    )
