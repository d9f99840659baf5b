"""The one place that chooses between the MPC families."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.parameters import Parameters, TubeParameters
from safe_rlmpc_ros.mpc.policy import Policy, ProjectionPolicy
from safe_rlmpc_ros.mpc.projection import ProjectionMpc
from safe_rlmpc_ros.mpc.reference import with_room
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube_policy import TubePolicy
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


def build_mpc(problem: Problem, parameters: Parameters | None = None) -> Mpc:
    """Return the problem's kind of MPC, with its first parameters by default."""
    family = TubeMpc if problem.mpc.kind == "tube" else ProjectionMpc
    return family(problem, parameters)


def build_policy(mpc: Mpc, evidence: Evidence, predecessor: Policy | None = None) -> Policy:
    """Return the control law for an MPC's θ, ready for its first sample."""
    policy: Policy
    if isinstance(mpc, TubeMpc):
        policy = TubePolicy(mpc, evidence, predecessor)
    else:
        assert isinstance(mpc, ProjectionMpc)
        policy = ProjectionPolicy(mpc)
    policy.prepare(predecessor)
    return policy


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
    first = build_mpc(problem).parameters
    if isinstance(first, TubeParameters) and isinstance(parameters, TubeParameters):
        first = first.with_reference(parameters.reference)
    for theta in (parameters, first):
        with suppress(ParameterError):
            return repaired_mpc(problem, theta, evidence)
    with suppress(ParameterError):
        return repaired_mpc(problem, _without_margin(problem, first, evidence), evidence)
    return repaired_mpc(problem, _without_margin(problem, parameters, evidence), evidence)


def partly_enlarged_mpc(mpc: Mpc, evidence: Evidence) -> Mpc | None:
    """Return an MPC that holds as many of the milder breaches as any does, or `None` for none."""
    problem, theta, breaches = mpc.problem, mpc.parameters, evidence.open_breaches(mpc.noise)
    held, unheld, found = 0, len(breaches), None
    while unheld - held > 1:
        count = (held + unheld) // 2
        milder = replace(evidence, breaches=breaches[:count])
        try:
            found, held = repaired_mpc(problem, theta, milder), count
        except ParameterError:
            unheld = count
    return None if found is None or found.parameters.has_policy_of(theta) else found


def _without_margin(problem: Problem, theta: Parameters, evidence: Evidence) -> Parameters:
    least = noise_rules(problem).least_offsets(theta.M, evidence)
    return replace(theta, m=np.maximum(theta.m, least))
