"""The design and the first θ of a problem, or the reason why it has no tube."""

from collections.abc import Callable
from functools import partial

import casadi
import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.design_cache import Choices, remembered, require_shapes
from safe_rlmpc_ros.mpc.nonlinear.constants import INTEGRATION_ERROR
from safe_rlmpc_ros.mpc.nonlinear.design import Design, Search, resting_points
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.endings.held import HeldByFeedback
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.refusal import why_not_rolling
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

VerifierType = Callable[..., Verifier]


def first_design(problem: Problem) -> tuple[Design, NonlinearParameters]:
    """Return what all of a problem's MPCs have in common, or raise `ProblemError`."""
    return built_or_refused(problem, designed_with, remedy_ladders)


def remedy_ladders(problem: Problem) -> list[list[Remedy]]:
    """Return the changes to try on a refused problem that matter only to equations."""
    return [
        remedies.narrower_unknowns(problem),
        remedies.smaller_disturbances(problem),
        remedies.shorter_samples(problem),
    ]


def designed_with(
    problem: Problem, verifier_type: VerifierType = Verifier, key_extra: object = None
) -> tuple[Design, NonlinearParameters]:
    """Return the design and the first θ. A design that an earlier start found is verified again.

    Args:
        problem: The plant.
        verifier_type: Takes the arguments of `Verifier`, and makes what finds the tubes.
        key_extra: All that those tubes depend on besides `problem`. See `key_of`.

    Raises:
        NoRoomError: If no tube fits. It gives the cause, and no advice.
        ProblemError: If the plant has no steady state.
    """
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
    design = remembered(
        "tube",
        # The kernels and their twins round differently, which may tip a close choice.
        inputs=(problem, key_extra, casadi.CasadiMeta.version(), dynamics.kernels is None),
        search=partial(_choices, dynamics, points, radius, verifier_type),
        verified=partial(_verified, dynamics, points, radius, verifier_type),
    )
    reference = problem.mpc.state_reference
    aim = problem.cost.state_target if reference is None else reference
    return design, NonlinearParameters(noise.M, noise.m, equations.low, equations.high, 0, aim)


def _choices(
    dynamics: Dynamics, points: Array, noise: Array, verifier_type: VerifierType
) -> dict[str, ArrayLike]:
    """Search for the best design for the first ranges: a proved one, or else one with a margin."""
    allows_margin = False
    design = Search(dynamics, points, noise, allows_margin, verifier_type).run()
    if _lack(dynamics, design, noise, allows_margin, verifier_type):
        allows_margin = True
        design = Search(dynamics, points, noise, allows_margin, verifier_type).run()
    return {
        "weights": design.weights,
        "counts": design.counts,
        "gains": design.gains,
        "allows_margin": allows_margin,
    }


def _verified(
    dynamics: Dynamics, points: Array, noise: Array, verifier_type: VerifierType, choices: Choices
) -> Design:
    """Return the design that the choices make, or raise `NoRoomError` if it leaves no tube."""
    problem = dynamics.problem
    design = Design(choices["weights"], choices["counts"].astype(int), points, choices["gains"])
    allows_margin = bool(choices["allows_margin"])
    cause = _lack(dynamics, design, noise, allows_margin, verifier_type)
    if cause is None and allows_margin and problem.safety.require_proof:
        cause = UNPROVED
    if cause:
        unsteered = _unsteered(dynamics, points) if cause == UNBOUNDED else ""
        raise NoRoomError(f"{problem.source}: model: {cause}{unsteered}")
    require_shapes(choices, weights=(dynamics.nz,), gains=(len(points), dynamics.m, dynamics.nx))
    return design


def _lack(
    dynamics: Dynamics,
    design: Design,
    noise: Array,
    allows_margin: bool,
    verifier_type: VerifierType,
) -> str | None:
    """Return why a design will not do for the first ranges, if so."""
    cells = Cells.covering(dynamics, dynamics.equations.low, dynamics.equations.high, design.counts)
    return Room(verifier_type(dynamics, cells, noise, allows_margin), design).lack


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
    cause = (
        f"\nAt rest, no input moves {'a mix of ' * (len(stuck) > 1)}{names}, which does not settle "
        "by itself. Each plan must end where feedback holds the plant, where one input stops it "
        "dead, or where it rolls to rest."
    )
    if not isinstance(dynamics.problem.derived(ending_of), HeldByFeedback):
        return cause
    return f"{cause}\n{why_not_rolling(dynamics)}".rstrip()
