"""The parameters that give a guarantee: the paper's Θ_L ∩ Θ_F ∩ Θ_D.

Θ_L holds the θ whose MPC is stabilising, and Θ_F those that leave it a terminal set. Both are
properties of θ alone, which `Family.build` checks. Θ_D holds the θ whose model and noise set W
explain all the data, which is checked here.

A family that verifies each plan has no Θ_L, and its verifier takes the place of Θ_F.
"""

from contextlib import suppress
from dataclasses import replace

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


def vetted(problem: Problem, theta: Parameters, evidence: Evidence) -> Mpc:
    """Return the MPC for θ.

    Raises:
        ParameterError: Unless θ is in Θ_L ∩ Θ_F ∩ Θ_D.
    """
    mpc = family_of(problem).build(theta)
    cause = _why_outside_theta_d(mpc, evidence)
    if cause is not None:
        raise ParameterError(cause)
    return mpc


def explains(mpc: Mpc, evidence: Evidence) -> bool:
    """Say whether the θ of `mpc` is in Θ_D: its model and its W hold all the evidence."""
    return _why_outside_theta_d(mpc, evidence) is None


def _why_outside_theta_d(mpc: Mpc, evidence: Evidence) -> str | None:
    if not noise_rules(mpc.problem).allows(mpc.noise, evidence):
        return (
            "the noise set leaves out a residual or noise.floor, or has shrunk before "
            "noise.min_samples"
        )
    if mpc.parameters.epoch < evidence.contradictions:
        return "a transition has contradicted these ranges of the unknowns"
    return None


def repaired(problem: Problem, theta: Parameters, evidence: Evidence) -> Mpc:
    """Return the MPC for θ after the least change that brings it into Θ_D.

    Raises:
        ParameterError: If that leaves no guarantee.
    """
    family = family_of(problem)
    return family.build(family.learning.repaired(theta, evidence))


def enlarged(problem: Problem, theta: Parameters, evidence: Evidence) -> Mpc:
    """Return an MPC in Θ_D after a breach, giving up as little of what θ has learned as it can.

    Raises:
        ParameterError: If there is none, with the cause for the last one that was tried.
    """
    choices = [theta, *family_of(problem).learning.fallbacks(theta, evidence)]
    for choice in choices[:-1]:
        with suppress(ParameterError):
            return repaired(problem, choice, evidence)
    return repaired(problem, choices[-1], evidence)


def partly_enlarged(mpc: Mpc, evidence: Evidence) -> Mpc | None:
    """Return an MPC that holds as many of the milder breaches as any does, or else `None`."""
    theta = mpc.parameters
    breaches = evidence.open_breaches(mpc.noise)
    found = None
    # Bisection on the number of breaches, which are ordered from the mildest.
    held = 0
    too_many = len(breaches)
    while too_many - held > 1:
        count = (held + too_many) // 2
        milder = replace(evidence, breaches=breaches[:count])
        try:
            found = repaired(mpc.problem, theta, milder)
            held = count
        except ParameterError:
            too_many = count
    if found is None or found.parameters.has_policy_of(theta):
        return None
    return found
