"""Recovery and plain braking, from the same start outside the feasible set."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros import Problem, SafeAgent
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller
from scenarios.braking import RIGS, Rig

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
