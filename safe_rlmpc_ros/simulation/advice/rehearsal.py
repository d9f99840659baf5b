"""One move of the controller on its own model, without noise or learning."""

import itertools
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.health.approach import NEAR, Yardstick
from safe_rlmpc_ros.mpc.family import steering_of
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.physics import physics_type
from safe_rlmpc_ros.simulation.plant import Plant

# A move has arrived within this share of its length.
ARRIVED = 0.05
# It is at rest once it has come no closer by this share of the distance left for two horizons, but
# at least so many samples.
PROGRESS = 0.002
PATIENCE = 40
# It runs for so many horizons or samples, whichever is more. The rest is estimated from its pace.
MOST_HORIZONS = 8
MOST_SAMPLES = 400
# The limits' use is noted at every so many samples.
STRIDE = 3


class OutOfTimeError(Exception):
    """The time for rehearsals is up."""


@dataclass(frozen=True, eq=False)
class Move:
    """From the state `start` to `target`, each of shape (n,).

    Attributes:
        goal: Where it counts as arrived. That is short of a target beyond a limit.
        yardstick: Measures its distances, in the same way whatever keys are changed.
    """

    start: Array
    target: Array
    goal: Array
    yardstick: Yardstick

    @property
    def length(self) -> float:
        """The distance from the start to the goal."""
        return self.gap(self.start)

    @property
    def tolerance(self) -> float:
        """The distance from the goal within which it has arrived."""
        return max(ARRIVED * self.length, NEAR / 10)

    def gap(self, state: Array) -> float:
        """Return a state's distance from the goal."""
        return float(self.yardstick.distance(state, self.goal))


@dataclass(eq=False)
class Rehearsal:
    """How a move went.

    Attributes:
        states: The plant's, one a sample and then the last.
        uses: Of the limits, by the plans of some samples.
        is_at_rest: Whether it ended because it came no closer.
        is_safe: Whether it never lost its plan, once it had one, and ended with one.
    """

    problem: Problem
    move: Move
    states: list[Array]
    uses: list[list[LimitUse]] = field(default_factory=list)
    is_at_rest: bool = False
    is_safe: bool = False

    @property
    def gaps(self) -> Array:
        """Each state's distance from the goal."""
        return self.move.yardstick.distance(np.array(self.states), self.move.goal)

    @property
    def has_arrived(self) -> bool:
        """Whether it came within the move's tolerance."""
        return bool(self.gaps.min() <= self.move.tolerance)

    @property
    def seconds(self) -> float:
        """The time to arrive: infinite if it rests short, and estimated if it is on its way."""
        gaps = self.gaps
        period = self.problem.sample_time
        if self.has_arrived:
            return period * int((gaps <= self.move.tolerance).argmax())
        span = max(len(gaps) // 4, 1)
        pace = (gaps[: len(gaps) - span].min() - gaps.min()) / span
        if self.is_at_rest or pace <= 0:
            return math.inf
        return float(period * (len(gaps) + (gaps.min() - self.move.tolerance) / pace))

    def top_speed(self, index: int) -> float:
        """Return the greatest change per second of one state."""
        values = np.array(self.states)[:, index]
        return float(np.abs(np.diff(values)).max() / self.problem.sample_time)


def rehearse(problem: Problem, move: Move, deadline: float, longest: float = math.inf) -> Rehearsal:
    """Run a move until it arrives or rests, or for long enough to know its pace.

    Args:
        problem: The plant, with its unknowns at their best estimates.
        move: What to do.
        deadline: A reading of `time.process_time`.
        longest: Seconds of the plant's time, after which the result is of no interest.

    Raises:
        OutOfTimeError: At the deadline.
    """
    steering = steering_of(problem)
    controller = Controller(problem)
    plant = _calm_plant(problem, move.start)
    controller.set_target(move.target)
    rehearsal = Rehearsal(problem, move, [plant.state])
    horizon = problem.mpc.horizon
    most = min(max(MOST_HORIZONS * horizon, MOST_SAMPLES), longest / problem.sample_time + 1)
    patience = max(2 * horizon, PATIENCE) + problem.delay
    best = move.length
    waited = 0
    has_lost_plan = False
    for sample in range(math.ceil(most)):
        if time.process_time() > deadline:
            raise OutOfTimeError
        plant.world.inform(controller.surroundings, plant.state)
        command = controller.act(plant.measurement, sample * problem.sample_time)
        controller.report()
        has_plan = controller.plan is not None
        has_lost_plan |= rehearsal.is_safe and not has_plan
        rehearsal.is_safe = has_plan and not has_lost_plan
        if controller.decision is not None and has_plan and sample % STRIDE == 0:
            rehearsal.uses.append(steering.limit_uses(controller.decision))
        rehearsal.states.append(plant.step(command))
        gap = move.gap(plant.state)
        if gap <= move.tolerance:
            break
        if gap < (1 - PROGRESS) * best or not controller.sensing.observer.is_settled:
            best = gap
            waited = 0
        waited += 1
        if waited > patience:
            rehearsal.is_at_rest = True
            break
    return rehearsal


def _calm_plant(problem: Problem, start: Array) -> Plant:
    disturbance_bounds = physics_type(problem).disturbance_bounds(problem)
    own_model = replace(problem, simulation=replace(problem.simulation, mujoco=None, schedule=()))
    return Plant(
        own_model,
        noise=itertools.repeat(np.zeros(len(start))),
        state=start,
        disturbances=itertools.repeat(np.zeros_like(disturbance_bounds)),
        unknowns=np.array([unknown.value for unknown in problem.model.unknowns]),
        sensor_noise=itertools.repeat(np.zeros(len(problem.sensed))),
        lateness=itertools.repeat(0.0) if problem.safety.lateness else None,
    )
