"""What a robot may take over from a simulation: the policy, but nothing about its own noise."""

from contextlib import suppress

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.admissible import vetted
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence

FROM_SIMULATION = (
    "these parameters were learned on a simulated plant. On a robot or its logs the evidence "
    "starts afresh, with the problem's own noise set and ranges."
)


def is_simulated(parameters: Parameters | None) -> bool:
    """Say whether parameters were loaded from a file with simulated evidence."""
    origin = parameters and parameters.origin
    return bool(origin and origin.evidence.get("simulated"))


def for_robot(problem: Problem, theta: Parameters, evidence: Evidence) -> Mpc:
    """Return the MPC that keeps most of θ, with the first W and ranges. `evidence` is empty."""
    family = family_of(problem)
    for choice in family.learning.for_robot(theta):
        with suppress(ParameterError):
            return vetted(problem, choice, evidence)
    return family.build()
