"""Validate a problem, and show how much of each limit the tube takes."""

import argparse

import numpy as np

from safe_rlmpc_ros.cli import common
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.storage import vetted_start
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.simulation.noise import true_noise_set
from safe_rlmpc_ros.simulation.plant import initial_state, mujoco_warnings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    common.add_parameters(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the description. A problem with no safe plan raises an error instead."""
    start = vetted_start(*common.load_vetted(arguments))
    print(describe(start.mpc, start.evidence))
    return 0


def describe(mpc: Mpc, evidence: Evidence | None = None) -> str:
    """Return the margins that an MPC leaves, and any warning about its noise or its simulation."""
    problem = mpc.problem
    lines = [
        f"{problem.name}: valid. States: {len(problem.states)}, inputs: {len(problem.inputs)}, "
        f"fingerprint: {problem.fingerprint}"
    ]
    lines += family_of(problem).describe(mpc)
    evidence = evidence or Evidence.empty(noise_rules(problem).template)
    return "\n".join(lines + _floor_note(problem) + _warnings(mpc, evidence))


def _floor_note(problem: Problem) -> list[str]:
    keeps_noise = problem.learning.method == "none" or family_of(problem).learns_model
    if problem.noise.floor is not None or keeps_noise:
        return []
    return [
        "",
        "note: there is no noise.floor, so a quiet spell shrinks W to the noise seen so far, and",
        "the plant may hold a target close to a limit. A load or a slope that appears then can",
        "push it over that limit until W has grown. Set noise.floor to what can always happen.",
    ]


def _warnings(mpc: Mpc, evidence: Evidence) -> list[str]:
    problem, lines = mpc.problem, []
    state = np.concatenate([initial_state(problem), problem.idle_queue])
    situation = Situation(None, 0, np.zeros(len(state)))
    if family_of(problem).policy(mpc, evidence).decide(state, situation, None).plan is None:
        lines.append("warning: simulation.initial_state is infeasible, so a run starts in recovery")
    normals = mpc.noise.M
    reach = true_noise_set(problem).maximise(normals).value
    if (reach > mpc.noise.m + 1e-9 * np.abs(normals) @ mpc.noise.radius).any():
        lines.append("warning: simulation.noise reaches outside the noise set, so expect breaches")
    return lines + [f"warning: {line}" for line in mujoco_warnings(problem)]
