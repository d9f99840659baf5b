"""Why a plant is slow or stuck, and which change of its problem was seen to help."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.health.approach import NEAR, REACHED, STALLED, Yardstick
from safe_rlmpc_ros.loop.health.hindrance import HORIZON
from safe_rlmpc_ros.mpc.family import family_of, steering_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.advice.diagnosis import Diagnosis, diagnose
from safe_rlmpc_ros.simulation.advice.suspects import longest_horizon
from safe_rlmpc_ros.simulation.advice.wording import diagnosis_lines
from safe_rlmpc_ros.simulation.plant import initial_state

# Of the processor's time, for all the rehearsals of one diagnosis.
SECONDS = 20.0
# A run's move is slow if it takes this many horizons.
SLOW = 4
# In scales. A shorter move may be over before the horizon matters.
SHORT = 0.5
# A move that is made up goes this share of the way to the limits, but at most so many scales.
CROSSING = 0.7
LONGEST_CROSSING = 1.5
NOT_REPEATED = (
    "that move arrives on the model, without noise or learning. So look at what a rehearsal leaves "
    "out: a load, a wrong model, noise, or a noise set that has grown"
)
WITHOUT_SCENE = ". It also leaves out the schedule's obstacles and narrower limits"


def can_rehearse(problem: Problem) -> bool:
    """Say whether the problem has targets to move to, and plans that are small enough to try."""
    is_small = problem.mpc.horizon <= longest_horizon(problem)
    has_targets = family_of(problem).steering is not None and bool(problem.cost.state_weight.any())
    return is_small and has_targets


def diagnose_problem(problem: Problem, seconds: float = SECONDS) -> list[Diagnosis]:
    """Diagnose the move from a simulation's start to its first target, or else one of our own.

    A short move never gets up to speed. So a long one follows, if the horizon holds that back.
    """
    deadline = time.process_time() + seconds
    start = initial_state(problem)
    yardstick = Yardstick(problem)
    if problem.wrapping is not None:
        start = problem.wrapping.first_state(start, problem.cost.state_target)
    target = _first_target(problem, start, yardstick)
    if target is None:
        return [diagnose(problem, *_crossing(problem, yardstick), seconds)]
    own = diagnose(problem, start, target, seconds)
    is_cleared = all(finding.cause != HORIZON for finding in own.findings)
    has_arrived = own.rehearsal is not None and own.rehearsal.has_arrived
    if not (is_cleared and has_arrived and own.is_complete and own.move.length < SHORT):
        return [own]
    left = deadline - time.process_time()
    long = diagnose(problem, *_crossing(problem, yardstick), left, only=HORIZON)
    return [own, long] if long.findings else [own]


def advice_on_run(problem: Problem, summary: Mapping[str, Any]) -> list[str]:
    """Return a diagnosis of the run's last stall, or else of its last move if that is slow."""
    slow = SLOW * problem.mpc.horizon * problem.sample_time
    try:
        move = summary.get("last_stall") or summary["last_move"]
        is_stalled = move["status"] == STALLED
        is_fine = move["status"] == REACHED and move["seconds"] <= slow
        shape = (2, len(problem.states))
        start, target = np.array([move["start"], move["target"]], dtype=float).reshape(shape)
    except (KeyError, TypeError, ValueError):
        return []
    if is_fine or not can_rehearse(problem):
        return []
    try:
        diagnosis = diagnose(problem, start, target, SECONDS, quick=slow)
    except SafeRlmpcError as error:
        return [f"the move could not be rehearsed: {error}"]
    base = diagnosis.rehearsal
    if is_stalled and base is not None and base.has_arrived:
        has_scene = any(entry.obstacles or entry.limits for entry in problem.simulation.schedule)
        return [NOT_REPEATED + WITHOUT_SCENE * has_scene]
    return [] if base is not None and base.seconds <= slow else diagnosis_lines(diagnosis)


def _first_target(problem: Problem, start: Array, yardstick: Yardstick) -> Array | None:
    """Return the first target of a simulation that takes a move to reach, if there is one."""
    limits = problem.limits
    simulation = problem.simulation
    scheduled = [entry.target for entry in simulation.schedule if entry.target is not None]
    for target in scheduled or [problem.cost.state_target]:
        # Without an initial state, a simulation starts as near to such a target as it can get.
        if simulation.initial_state is None and yardstick.limits_against(target):
            continue
        if yardstick.distance(start, np.clip(target, limits.state_min, limits.state_max)) > NEAR:
            return target
    return None


def _crossing(problem: Problem, yardstick: Yardstick) -> tuple[Array, Array]:
    """Return the first steady state, and one that is far from it in the states that cost most."""
    steering = steering_of(problem)
    system = problem.system
    n = len(problem.states)
    mpc = family_of(problem).build()
    rest = steering.resting_point(mpc)
    start = rest[:n]
    basis = steering.steady_moves(mpc, rest) / system.scale[:, None]
    weighted = np.sqrt(yardstick.costs)[:, None] * basis[:n]
    if np.abs(weighted).max(initial=0.0) < 1e-9 * yardstick.costs.max() ** 0.5:
        return start, start
    direction = basis @ np.linalg.svd(weighted)[2][0]
    # Dividing by the largest entry fixes the sign too, which differs between machines.
    direction *= system.scale / direction[np.abs(direction[:n]).argmax()]
    ends = [start]
    for way in (direction, -direction):
        for length in np.geomspace(LONGEST_CROSSING / CROSSING, NEAR, 40):
            x, u = np.split(rest + length * way, [system.nx])
            end = start + CROSSING * length * way[:n]
            if system.least_margin(x, u) >= 0 and not yardstick.limits_against(end):
                ends.append(end)
                break
    return start, max(ends, key=lambda end: round(float(yardstick.distance(start, end)), 6))
