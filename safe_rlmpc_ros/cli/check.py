"""Validate a problem, and show how much of each limit the tube takes."""

import argparse

import numpy as np

from safe_rlmpc_ros.cli import common
from safe_rlmpc_ros.cli.check_scene import scene_lines, scene_warnings
from safe_rlmpc_ros.errors import NotFiniteError
from safe_rlmpc_ros.loop.control.idling import idle_warning
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.provenance import FROM_SIMULATION
from safe_rlmpc_ros.mpc.storage import vetted_start
from safe_rlmpc_ros.problem.holding import idle_start
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.progress import ProgressBar
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.simulation import advice
from safe_rlmpc_ros.simulation.noise import true_noise_set
from safe_rlmpc_ros.simulation.plant import initial_state, mujoco_warnings
from safe_rlmpc_ros.simulation.schedule import SceneSchedule, SchedulePlayer
from safe_rlmpc_ros.text import aligned, counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    common.add_parameters(parser)
    parser.add_argument(
        "--advice",
        metavar="SECONDS",
        type=common.at_least(0),
        default=advice.SECONDS,
        help="how long to try changes that speed the plant up; 0 for none (default: %(default)g)",
    )


def run(arguments: argparse.Namespace) -> int:
    """Print the description. A problem with no safe plan raises an error instead."""
    start = vetted_start(*common.load_vetted(arguments))
    print(describe(start.mpc, start.evidence), flush=True)
    if arguments.advice and advice.can_rehearse(start.mpc.problem):
        print("", *_advice_lines(start.mpc.problem, arguments.advice), sep="\n")
    return 0


def _advice_lines(problem: Problem, seconds: float) -> list[str]:
    try:
        diagnoses = advice.diagnose_problem(problem, seconds)
    except NotFiniteError as error:
        return [f"warning: {error}"]
    return [line for diagnosis in diagnoses for line in advice.diagnosis_lines(diagnosis)]


def describe(mpc: Mpc, evidence: Evidence | None = None, verdict: str = "valid") -> str:
    """Return the margins that an MPC leaves, and any warning about its noise or its simulation."""
    problem = mpc.problem
    lines = [
        f"{problem.name}: {verdict}. States: {len(problem.states)}, "
        f"inputs: {len(problem.inputs)}, fingerprint: {problem.fingerprint}"
    ]
    drawing = family_of(problem).drawing
    lines += drawing.describe(mpc)
    lines += _observer_lines(problem) + _lateness_lines(problem) + _schedule_lines(problem)
    lines += scene_lines(problem)
    evidence = evidence or Evidence.empty(noise_rules(problem).template)
    if evidence.is_simulated:
        lines += ["", f"note: {FROM_SIMULATION}"]
    return "\n".join(lines + drawing.notes() + _warnings(mpc, evidence))


def _observer_lines(problem: Problem) -> list[str]:
    if not (problem.sensors and problem.model.has_linear_observer):
        return []
    observer = observer_of(problem)
    limits = problem.limits
    errors = observer.error(np.eye(len(problem.states)))
    rooms = limits.state_max - limits.state_min
    table = [["state", "sensor's error", "estimate's error", "share of its range"]]
    for name, error, room in zip(problem.states, errors, rooms, strict=True):
        sensor = f"{problem.sensors[name]:.4g}" if name in problem.sensors else "not measured"
        share = f"{2 * error / room:.1%}" if np.isfinite(room) else "-"
        table.append([name, sensor, f"{error:.4g}", share])
    settling = observer.settling
    return [
        "",
        f"observer: settles in {counted(settling, 'sample')} "
        f"({settling * problem.sample_time:g} s), and the guarantee starts then.",
        "Each limit retreats by the bound on the estimate's error:",
        *aligned(table),
    ]


def _lateness_lines(problem: Problem) -> list[str]:
    lateness = problem.safety.lateness
    if not lateness:
        return []
    return [
        "",
        f"lateness: the tube covers commands that are up to {lateness:g} s late "
        f"({lateness / problem.sample_time:.3g} samples)",
    ]


def _schedule_lines(problem: Problem) -> list[str]:
    cycle = problem.simulation.cycle
    if not cycle:
        return []
    # These refuse a schedule that cannot be played.
    SchedulePlayer(problem)
    SceneSchedule(problem)
    return ["", f"schedule: a cycle of {cycle * problem.sample_time:g} s ({cycle:,} samples)"]


def _has_first_plan(mpc: Mpc, evidence: Evidence) -> bool:
    problem = mpc.problem
    with ProgressBar("Planning from the start", 1):
        start = initial_state(problem)
        if problem.wrapping is not None:
            start = problem.wrapping.first_state(start, problem.cost.state_target)
        state = idle_start(problem, start)
        situation = Situation(target=None, revision=0, bias=np.zeros(len(state)))
        policy = family_of(problem).policy(mpc, evidence)
        return policy.decide(state, situation, None).plan is not None


def _warnings(mpc: Mpc, evidence: Evidence) -> list[str]:
    problem = mpc.problem
    lines = []
    longest = advice.longest_horizon(problem)
    # It is the derivatives of equations along a long horizon that take so long to build.
    if problem.equations is not None and problem.mpc.horizon > longest:
        lines.append(
            f"warning: no plan was tried, since with equations one of over {longest} samples can "
            "take minutes. A controller would be as slow. Shorten mpc.horizon."
        )
    elif not _has_first_plan(mpc, evidence):
        lines.append("warning: simulation.initial_state is infeasible, so a run starts in recovery")
    # With sensors, W is about the estimate.
    allowed = noise_rules(problem).process if problem.sensors else mpc.noise
    reach = true_noise_set(problem).maximise(allowed.M).value
    if (reach > allowed.m + 1e-9 * np.abs(allowed.M) @ allowed.radius).any():
        lines.append("warning: simulation.noise reaches outside the noise set, so expect breaches")
    others = [idle_warning(problem), *mujoco_warnings(problem), *scene_warnings(problem)]
    return lines + [f"warning: {line}" for line in others if line]
