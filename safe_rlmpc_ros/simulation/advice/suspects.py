"""What may hold a rehearsed move back, each with the changes that would show it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.loop.health import hindrance
from safe_rlmpc_ros.loop.health.hindrance import (
    HORIZON,
    INPUT,
    LIMIT,
    OBSTACLE,
    TUBE,
    WEIGHTS,
    Hindrance,
)
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.problem import remedies
from safe_rlmpc_ros.problem.loading import MAX_HORIZON
from safe_rlmpc_ros.problem.remedies import Remedy
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.advice.rehearsal import Rehearsal
from safe_rlmpc_ros.simulation.closed_loop import verifies_each_plan

# A limit is suspected if the tube is this near to it, in scales, for this share of the samples.
CLOSE = 0.1
OFTEN = 0.15
# A move of at most this many horizons is brisk.
BRISK = 3
# A plan that must be verified takes too long to rehearse if it has more inputs than this.
MOST_PLANNED_INPUTS = 500


@dataclass(frozen=True)
class Suspect:
    """One possible cause of a slow move.

    Attributes:
        evidence: What points to it, in words.
        ladders: Each is a list of ever stronger changes of one key, from `problem.remedies`.
        is_last_resort: Whether it is tried only if the suspects before it have not helped.
    """

    cause: str
    evidence: str
    ladders: list[list[Remedy]]
    is_last_resort: bool = False


def longest_horizon(problem: Problem) -> int:
    """Return the longest horizon that is rehearsed."""
    if not verifies_each_plan(problem):
        return MAX_HORIZON
    return MOST_PLANNED_INPUTS // len(problem.inputs)


def suspects(rehearsal: Rehearsal) -> list[Suspect]:
    """Return what to try, beginning with the limits that the move was seen to meet."""
    problem = rehearsal.problem
    active = _active_limits(rehearsal)
    found: list[Suspect] = []
    filled_by_tube: list[Suspect] = []
    obstacles: list[Suspect] = []
    for name, (seen, sides) in active.items():
        if seen.cause == OBSTACLE:
            ladder = remedies.without_expression(problem, name)
            obstacles.append(Suspect(OBSTACLE, seen.evidence, [ladder]))
            continue
        suspect = Suspect(
            seen.cause, seen.evidence, [remedies.wider_limits(problem, {name: sides})]
        )
        (filled_by_tube if seen.cause == TUBE else found).append(suspect)
    tube = _tube(problem, filled_by_tube, list(active))
    horizon = Suspect(
        HORIZON,
        hindrance.SHORT_HORIZON.evidence,
        [remedies.longer_horizon(problem, longest_horizon(problem))],
    )
    others = [tube, horizon] if filled_by_tube or obstacles else [horizon, tube]
    # Each change then needs a slow new design, so a brisk move is spared the unlikely ones.
    is_brisk = rehearsal.seconds <= BRISK * problem.mpc.horizon * problem.sample_time
    if verifies_each_plan(problem) and is_brisk:
        others = [tube] if filled_by_tube else []
    return [*found, *_together(problem, active), *others, *obstacles, _weights(rehearsal)]


def _together(problem: Problem, active: dict[str, tuple[Hindrance, set[bool]]]) -> list[Suspect]:
    """Return the limits as one suspect, since on a diagonal move none of them helps alone."""
    seen = {name: each for name, (each, _) in active.items() if each.cause in (LIMIT, INPUT)}
    if len(seen) < 2:
        return []
    ladder = remedies.wider_limits(problem, {name: active[name][1] for name in seen})
    evidence = ", and ".join(each.evidence for each in seen.values())
    return [Suspect(next(iter(seen.values())).cause, evidence, [ladder], is_last_resort=True)]


def _tube(problem: Problem, filled_by_tube: list[Suspect], active: list[str]) -> Suspect:
    ladders = [
        remedies.without_proof(problem),
        remedies.less_noise(problem),
        remedies.better_sensors(problem),
        remedies.narrower_unknowns(problem),
        remedies.smaller_disturbances(problem),
        remedies.less_lateness(problem),
    ]
    if not filled_by_tube:
        evidence = f"it keeps the plan away from {' and '.join(active[:2]) or 'the limits'}"
        return Suspect(TUBE, evidence, ladders)
    # The cost's weights set the feedback of a fixed tube, but not that of each plan's own.
    if not verifies_each_plan(problem):
        ladders.insert(0, remedies.scaled_input_weight(problem, (10.0, 100.0, 1e3, 1e4)))
    ladders += [suspect.ladders[0] for suspect in filled_by_tube]
    return Suspect(TUBE, ", and ".join(suspect.evidence for suspect in filled_by_tube), ladders)


def _weights(rehearsal: Rehearsal) -> Suspect:
    problem = rehearsal.problem
    move = rehearsal.move
    # Those that start and end in the same place, such as speeds, only brake the move.
    lengths = np.abs(move.yardstick.error(move.start, move.goal))
    lengths = lengths / problem.system.scale[: len(lengths)]
    is_brake = lengths < 0.1 * lengths.max()
    ladders = [
        remedies.scaled_input_weight(problem, (0.1, 0.01, 0.001)),
        remedies.lighter_states(problem, is_brake),
    ]
    return Suspect(WEIGHTS, "they set how firmly the plant is driven", ladders)


def _active_limits(rehearsal: Rehearsal) -> dict[str, tuple[Hindrance, set[bool]]]:
    """Return by name what each limit means that the plant was often near, and on which sides."""
    problem = rehearsal.problem
    move = rehearsal.move
    samples = rehearsal.uses
    if rehearsal.is_at_rest:
        samples = samples[len(samples) // 2 :]
    counts: Counter[str] = Counter()
    active: dict[str, tuple[Hindrance, set[bool]]] = {}
    for uses in samples:
        near = [use for use in uses if _is_close(problem, use)]
        counts.update({use.name for use in near})
        for use in near:
            sides = active[use.name][1] if use.name in active else set()
            seen = hindrance.hindrance_of(problem, use, uses, move.target)
            active[use.name] = seen, sides | {use.is_upper}
    # To stop at a limit that the target lies beyond is what was asked for.
    wanted = move.yardstick.limits_against(move.target)
    return {
        name: active[name]
        for name, count in counts.most_common()
        if count >= OFTEN * len(samples) and name not in wanted
    }


def _is_close(problem: Problem, use: LimitUse) -> bool:
    """Judge a linear limit by the sample itself: a plan may brake at a limit that is never met."""
    is_linear = use.name in problem.system.limits.names
    return (use.room_now - use.tube if is_linear else use.least_margin) <= CLOSE * use.scale
