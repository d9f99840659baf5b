"""What may hold a rehearsed move back, each with the changes that would show it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop import hindrance
from safe_rlmpc_ros.loop.hindrance import HORIZON, OBSTACLE, TUBE, WEIGHTS, Hindrance
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.problem import remedies
from safe_rlmpc_ros.problem.loading import MAX_HORIZON
from safe_rlmpc_ros.problem.remedies import Remedy
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.advice.rehearsal import Rehearsal

# A limit is suspected if the tube is this near to it, in scales, for this share of the samples.
CLOSE, OFTEN = 0.1, 0.15
# With equations, one plan with more inputs than this takes too long to rehearse.
MOST_PLANNED_INPUTS = 500


@dataclass(frozen=True)
class Suspect:
    """A cause, what shows it, and ladders of changes, as `problem.remedies` has them."""

    cause: str
    evidence: str
    ladders: list[list[Remedy]]


def longest_horizon(problem: Problem) -> int:
    """Return the longest horizon that is rehearsed."""
    if problem.equations is None:
        return MAX_HORIZON
    return MOST_PLANNED_INPUTS // len(problem.inputs)


def suspects(rehearsal: Rehearsal) -> list[Suspect]:
    """Return what to try, beginning with the limits that the move was seen to meet."""
    problem = rehearsal.problem
    pressed = _pressed_limits(rehearsal)
    found, filled, obstacles = [], [], []
    for name, (seen, sides) in pressed.items():
        if seen.cause == OBSTACLE:
            ladder = remedies.without_expression(problem, name)
            obstacles.append(Suspect(OBSTACLE, seen.evidence, [ladder]))
            continue
        suspect = Suspect(seen.cause, seen.evidence, [remedies.wider_limit(problem, name, sides)])
        (filled if seen.cause == TUBE else found).append(suspect)
    tube = _tube(problem, filled, list(pressed))
    horizon = Suspect(
        HORIZON,
        hindrance.SHORT_HORIZON.evidence,
        [remedies.longer_horizon(problem, longest_horizon(problem))],
    )
    others = [tube, horizon] if filled or obstacles else [horizon, tube]
    return [*found, *others, *obstacles, _weights(rehearsal)]


def _tube(problem: Problem, filled: list[Suspect], pressed: list[str]) -> Suspect:
    ladders = [
        remedies.without_proof(problem),
        remedies.less_noise(problem),
        remedies.better_sensors(problem),
        remedies.narrower_unknowns(problem),
        remedies.smaller_disturbances(problem),
        remedies.less_lateness(problem),
    ]
    if not filled:
        evidence = f"it keeps the plan away from {' and '.join(pressed[:2]) or 'the limits'}"
        return Suspect(TUBE, evidence, ladders)
    # Only with a linear model do the cost's weights set the tube's feedback.
    if problem.equations is None:
        ladders.insert(0, remedies.scaled_input_weight(problem, (10.0, 100.0, 1e3, 1e4)))
    ladders += [suspect.ladders[0] for suspect in filled]
    return Suspect(TUBE, ", and ".join(suspect.evidence for suspect in filled), ladders)


def _weights(rehearsal: Rehearsal) -> Suspect:
    problem, move = rehearsal.problem, rehearsal.move
    # Those that start and end in the same place, such as speeds, only brake the move.
    lengths = np.abs(move.yardstick.error(move.start, move.goal))
    lengths = lengths / problem.system.scale[: len(lengths)]
    is_brake = lengths < 0.1 * lengths.max()
    ladders = [
        remedies.scaled_input_weight(problem, (0.1, 0.01, 0.001)),
        remedies.lighter_states(problem, is_brake),
    ]
    return Suspect(WEIGHTS, "they make moving cost more than it gains", ladders)


def _pressed_limits(rehearsal: Rehearsal) -> dict[str, tuple[Hindrance, set[bool]]]:
    """Return by name what each limit means that the plant was often near, and on which sides."""
    problem, move = rehearsal.problem, rehearsal.move
    samples = rehearsal.uses
    if rehearsal.is_at_rest:
        samples = samples[len(samples) // 2 :]
    counts: Counter[str] = Counter()
    pressed: dict[str, tuple[Hindrance, set[bool]]] = {}
    for point, uses in samples:
        near = [use for use in uses if _is_close(problem, use, point)]
        counts.update({use.name for use in near})
        for use in near:
            sides = pressed[use.name][1] if use.name in pressed else set()
            pressed[use.name] = hindrance.hindrance_of(problem, use, uses), sides | {use.is_upper}
    # To stop at a limit that the target lies beyond is what was asked for.
    wanted = move.yardstick.limits_against(move.target)
    return {
        name: pressed[name]
        for name, count in counts.most_common()
        if count >= OFTEN * len(samples) and name not in wanted
    }


def _is_close(problem: Problem, use: LimitUse, point: Array) -> bool:
    """Judge a linear limit by the sample's own (x, u): a plan may brake at a limit never met."""
    system = problem.system
    if use.name not in system.limits.names:
        return use.least_margin <= CLOSE * use.scale
    value = system.limit_rows[system.limits.names.index(use.name)] @ point
    room = use.bound - value if use.is_upper else value - use.bound
    return bool(room - use.tube <= CLOSE * use.scale)
