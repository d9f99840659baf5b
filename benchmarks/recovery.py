"""Recovery against plain braking, from random starts outside the feasible set."""

from __future__ import annotations

import argparse
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.braking import RIGS, Rig
from benchmarks.common import print_table
from safe_rlmpc_ros import Problem, SafeAgent
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller

STARTS = 1000
TASKS = ("target", "idle driver", "reckless driver")
# A run ends when the controller has had a plan for so many samples.
HANDED_OVER = 10
# The chance that the pushes, or a reckless driver, move to another corner in a sample.
RESTLESSNESS = 0.1


@dataclass(frozen=True)
class Trial:
    """One start.

    Attributes:
        lost: How far the controller broke each limit that braking kept, in its unit, by name.
        lost_later: The same for limits that broke only after recovery had handed over to a plan.
        saved: How many limits the controller kept that braking broke.
        is_back: Whether the controller had a plan again in the end.
        seconds: The CPU time of each sample in recovery.
    """

    number: int
    rig: str
    task: str
    start: Array
    lost: dict[str, float]
    lost_later: dict[str, float]
    saved: int
    is_back: bool
    seconds: list[float]


def excesses(problem: Problem, states: Array, actions: Array) -> dict[str, float]:
    """Return the most by which a run is past each side of each limit: negative if it is kept."""
    limits = problem.limits
    found = {}
    for name, values, low, high in zip(
        problem.states + problem.inputs, np.hstack([states, actions]).T, *limits.box, strict=True
    ):
        found[f"{name} min"] = low - values.min()
        found[f"{name} max"] = values.max() - high
    changes = np.abs(np.diff(actions, axis=0, prepend=0.0)).max(axis=0)
    for name, excess in zip(problem.inputs, changes - limits.input_step, strict=True):
        found[f"{name} rate"] = excess - 1e-12
    if limits.expressions is not None:
        margins = limits.expressions.margins(states, actions).min(axis=0)
        found.update(zip(limits.expressions.names, -margins, strict=True))
    return found


def lingering_corners(generator: np.random.Generator, samples: int, size: int) -> Array:
    """Return rows of ±1 that stay the same for a while, shape (samples, size)."""
    corners = generator.choice([-1.0, 1.0], (samples + 1, size))
    return corners[np.cumsum(generator.random(samples) < RESTLESSNESS)]


def closed_loop(
    rig: Rig, start: Array, build: Array, pushes: Array, law: Callable[[int, Array], Array | None]
) -> tuple[Array, Array]:
    """Return the states and the commands of a run, which ends early if `law` returns `None`."""
    state = start
    states = []
    actions = []
    pending = [np.zeros(len(rig.problem.inputs))] * rig.problem.delay
    for sample, push in enumerate(pushes):
        action = law(sample, state)
        if action is None:
            break
        states.append(state)
        actions.append(action)
        pending.append(action)
        state = rig.step(state, pending.pop(0), build, push)
    return np.array(states), np.array(actions)


def braked(rig: Rig, start: Array, build: Array, pushes: Array) -> tuple[Array, Array]:
    """Return the run under the rig's plain braking law."""
    limits = rig.problem.limits
    sent = [np.zeros(len(rig.problem.inputs))]

    def law(sample: int, state: Array) -> Array:
        step = limits.input_step
        wanted = np.clip(rig.brake(state), sent[-1] - step, sent[-1] + step)
        sent.append(np.clip(wanted, limits.input_min, limits.input_max))
        return sent[-1]

    return closed_loop(rig, start, build, pushes, law)


def infeasible_start(rig: Rig, generator: np.random.Generator) -> Array:
    """Return a random start from which the controller has no plan."""
    controller = Controller(rig.problem)
    while True:
        start = generator.uniform(*rig.starts)
        controller.act(start, 0.0)
        if controller.mode == "recovery":
            return start
        controller.idle()


def trial(number: int, seed: int = 0) -> Trial:
    """Run the controller and plain braking from one start, on the same plant and pushes."""
    round_number, place = divmod(number, len(RIGS))
    name = list(RIGS)[place]
    task = TASKS[round_number % len(TASKS)]
    rig = RIGS[name]
    generator = np.random.default_rng([seed, number])
    problem = rig.problem
    limits = rig.problem.limits
    build = generator.uniform(-1, 1, 3)
    pushes = lingering_corners(generator, rig.samples, 3)
    wishes = lingering_corners(generator, rig.samples, len(problem.inputs))
    wishes = np.where(wishes > 0, limits.input_max, limits.input_min) * (task == "reckless driver")
    start = infeasible_start(rig, generator)
    agent = SafeAgent(problem)
    modes = []
    seconds = []

    def law(sample: int, state: Array) -> Array | None:
        if sample >= HANDED_OVER and "recovery" not in modes[-HANDED_OVER:]:
            return None
        began = time.process_time()
        action = agent.step(state, None if task == "target" else wishes[sample])
        modes.append(agent.mode)
        if agent.mode == "recovery":
            seconds.append(time.process_time() - began)
        return action

    states, actions = closed_loop(rig, start, build, pushes, law)
    ours = excesses(problem, states, actions)
    plain = excesses(problem, *braked(rig, start, build, pushes[: len(states)]))
    lost = {limit: ours[limit] for limit in ours if plain[limit] <= 0 and not ours[limit] <= 0}
    # The state in which the first plan is made is still recovery's doing.
    own = next((sample for sample, mode in enumerate(modes) if mode != "recovery"), len(modes)) + 1
    early = excesses(problem, states[:own], actions[:own])
    return Trial(
        number=number,
        rig=name,
        task=task,
        start=start,
        lost={limit: excess for limit, excess in lost.items() if not early[limit] <= 0},
        lost_later={limit: excess for limit, excess in lost.items() if early[limit] <= 0},
        saved=sum(ours[limit] <= 0 < plain[limit] for limit in ours),
        is_back=modes[-1] != "recovery",
        seconds=seconds,
    )


def _row(name: str, trials: list[Trial]) -> list[object]:
    aimed = [each.is_back for each in trials if each.task == "target"]
    seconds = np.concatenate([each.seconds for each in trials])
    return [
        name,
        len(trials),
        sum(bool(each.lost) for each in trials),
        sum(bool(each.lost_later) for each in trials),
        sum(bool(each.saved) for each in trials),
        f"{sum(aimed)} of {len(aimed)}",
        1e3 * float(np.median(seconds)),
    ]


def main() -> None:
    """Print a row for each plant, and each start at which braking did better."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=STARTS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    # Each agent of a plant without an idle command would warn of that.
    logging.disable(logging.WARNING)
    trials = [trial(number, arguments.seed) for number in range(arguments.starts)]
    groups = {name: [each for each in trials if each.rig == name] for name in RIGS}
    header = ("Plant", "Starts", "Lost a limit", "Lost one later", "Saved one", "Back at a target")
    print_table(
        "Recovery against plain braking",
        (*header, "ms a sample"),
        [_row(name, group) for name, group in {**groups, "all": trials}.items() if group],
    )
    print_table(
        "Limits that only braking kept",
        ("Start", "Plant", "Task", "State", "Limit", "Broken by", "When"),
        [
            (each.number, each.rig, each.task, each.start.round(3).tolist(), limit, excess, when)
            for each in trials
            for when, lost in (("in recovery", each.lost), ("later", each.lost_later))
            for limit, excess in lost.items()
        ],
    )


if __name__ == "__main__":
    main()
