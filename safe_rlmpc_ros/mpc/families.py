"""The one place that chooses between the MPC families."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.parameters import Parameters, TubeParameters
from safe_rlmpc_ros.mpc.projection import ProjectionMpc
from safe_rlmpc_ros.mpc.reference import with_room
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


def build_mpc(problem: Problem, parameters: Parameters | None = None) -> Mpc:
    """Return the problem's kind of MPC, with its first parameters by default."""
    family = TubeMpc if problem.mpc.kind == "tube" else ProjectionMpc
    return family(problem, parameters)


def vetted_mpc(problem: Problem, parameters: Parameters, evidence: Evidence) -> Mpc:
    """Return the MPC for θ, or raise `ParameterError` unless θ is in Θ_L ∩ Θ_F ∩ Θ_D.

    That is: H is positive definite, the reference is a steady state, the terminal set is not
    empty, and W is as large as the evidence demands.
    """
    mpc = build_mpc(problem, parameters)
    if not noise_rules(problem).allows(mpc.noise, evidence):
        raise ParameterError(
            "the noise set leaves out a residual or noise.floor, or has shrunk before "
            "noise.min_samples"
        )
    return mpc


def repaired_mpc(problem: Problem, parameters: Parameters, evidence: Evidence) -> Mpc:
    """Return the MPC for θ after enlarging W and moving the reference as far as is needed."""
    offsets = noise_rules(problem).enlarged_offsets(parameters.M, parameters.m, evidence)
    if offsets is not parameters.m:
        parameters = replace(parameters, m=offsets)
    if isinstance(parameters, TubeParameters):
        parameters = with_room(problem, parameters)
    return build_mpc(problem, parameters)


def enlarged_mpc(problem: Problem, parameters: Parameters, evidence: Evidence) -> Mpc:
    """Return an MPC that holds a breach, giving up the learned weights or the margin if need be."""
    for theta in (parameters, build_mpc(problem).parameters):
        with suppress(ParameterError):
            return repaired_mpc(problem, theta, evidence)
    least = noise_rules(problem).least_offsets(parameters.M, evidence)
    return repaired_mpc(problem, replace(parameters, m=np.maximum(parameters.m, least)), evidence)
