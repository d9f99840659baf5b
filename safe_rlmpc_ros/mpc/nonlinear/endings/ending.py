"""What the verifier, the planner and the design ask about the end of a plan. All is in scales."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent, Propagation
from safe_rlmpc_ros.problem.schema import Problem


class Calming(NamedTuple):
    """A cost that brings a plan to rest: the sum of (root · (z[stage, entry] - rest))².

    Attributes:
        stages: For each term, shape (terms,). None is the lasting point after the last stage.
        entries: Each term's index into z.
        roots: The square root of each term's weight, beside the largest of the stage cost.
        rests: Each term's value at rest.
    """

    stages: Array
    entries: Array
    roots: Array
    rests: Array

    def misses(self, z: Array) -> Array:
        """Return the terms before squaring, for points of shape (..., stages, nz)."""
        return self.roots * (z[..., self.stages, self.entries] - self.rests)


class Ending(ABC):
    """One way in which a plant's plans come to rest.

    Safety rests on `propagation`, `lasting`, `moving_samples`, `is_standing` and `is_resting`. All
    else only guides the planner, the design or recovery.

    Attributes:
        description: Lines for `check`, on what the guarantee assumes of the plant at rest.
        stop_stages: For how many last stages a plan follows the ending's own law.
        longest_cut: By how many further stages a plan may stop early.
        braking_stages: How many stages a plan needs for one free command and coming to rest.
        step_shares: The shares of a planner's step that are compared on the equations themselves.
        trajectory_counts: How much each of a plan's stages + 1 points counts on a trajectory.
        tube_weights: The weights on (s, a) for the tube's feedback, unless they are searched for.
        takes_detours: Whether the plant can rest anywhere on a way round a limit's expression.
        needs_feedback_at_rest: Whether the command after the horizon depends on the state.
        stops_dead: Whether `braked` is the best way to stop, so that no program need look for one.
    """

    description: tuple[str, ...] = ()
    stop_stages = 0
    longest_cut = 0
    braking_stages: int
    step_shares: tuple[float, ...] = (1.0,)
    trajectory_counts: Array
    tube_weights: Array | None = None
    takes_detours = False
    needs_feedback_at_rest = False
    stops_dead = False

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @abstractmethod
    def propagation(self, plan: Plan) -> Propagation | None:
        """Return how a plan's tube is bounded for all time, or `None` if it does not end so."""

    def lasting(self, boxes: Array, how: Propagation, cells: Cells, noise: Array) -> Array | None:
        """Return a tube's boxes with the last holding all later time, or `None` if none does.

        Args:
            boxes: What `how` has led to, shape (2, stages, nz + ng).
            how: As `propagation` has returned it.
            cells: Cover the ranges of the unknowns.
            noise: The half-widths of a box around W, shape (n,).
        """
        return boxes

    @abstractmethod
    def moving_samples(self, plan: Plan, extent: Array) -> float:
        """Return after how many samples a plan with this tube is at rest, or else infinity.

        From then on, a moving obstacle may touch the body.
        """

    def is_standing(self, inputs: Array, moving_samples: float) -> Array:
        """Say in which samples nothing moves, given boxes of inputs, shape (2, samples, m)."""
        return np.zeros(inputs.shape[1], dtype=bool)

    def is_resting(self, boxes: Array) -> Array:
        """Say in which samples the plant counts as at rest, even before `moving_samples`.

        Args:
            boxes: The least and the greatest (s, a) all through each, shape (2, samples, n + m).
        """
        return np.zeros(boxes.shape[1], dtype=bool)

    @abstractmethod
    def extent_at_rest(
        self, cells: Cells, noise: Array, points: Array, gains: Array, how: Propagation
    ) -> Extent | None:
        """Return the lasting tube at each of some steady states, as `Verifier.at_rest` does."""

    @abstractmethod
    def resting_near(self, z: Array, p: Array, bounds: Array) -> tuple[Array, bool]:
        """Return a point near z, shape (nz,), and whether it is a steady state for the unknowns p.

        It lies within `bounds`, which are the upper and the lower ones, shape (2, nz).
        """

    def resting_anywhere(self, z: Array, p: Array, bounds: Array) -> tuple[Array, bool]:
        """Do as `resting_near` does, for a plant that is past a limit. Only its inputs have any."""
        return self.resting_near(z, p, self._without_state_limits(bounds))

    def closed(self, plan: Plan, stage: int) -> Plan:
        """Return `plan` with the ending's own law, which a planner leaves out from `stage` on."""
        return plan

    def calming(self, stop_stages: int) -> Calming | None:
        """Return the cost that ends the motion before so many last stages, if one is needed."""
        return None

    def stopped(self, plan: Plan, stage: int) -> Plan | None:
        """Return `plan` with the plant stopped from `stage` on, if some input does that at once."""
        return None

    def braked(self, plan: Plan, stage: int) -> Plan | None:
        """Do as `stopped` does, but only as fast as the limits on the inputs' rates allow."""
        return None

    def braking_guesses(self, x: Array, plans: list[Plan]) -> list[Plan]:
        """Return the plans from which recovery looks for a way to brake in x, given its own."""
        return plans

    def manoeuvres(
        self, plan: Plan, free: range, input_bounds: Array, seed: int, p: Array | None = None
    ) -> Array | None:
        """Return random inputs to try, shape (count, stages, m), if slopes would miss good plans.

        Args:
            plan: A path from the present state. Its inputs before the free ones stay.
            free: The stages whose inputs may change. After them the plant comes to rest.
            input_bounds: The upper and the lower limits, shape (2, m).
            seed: For the random choices.
            p: The best guess at the unknowns. By default, the middle of their first ranges.
        """
        return None

    def _without_state_limits(self, bounds: Array) -> Array:
        opened = bounds.copy()
        opened[:, : self.dynamics.n] = [[np.inf], [-np.inf]]
        return opened


def stop_commands(problem: Problem) -> tuple[Array, Array]:
    """Return the inputs that may stop a plant: the one nearest to zero, and the idle command."""
    return problem.limits.clip(0 * problem.cost.input_target), problem.safety.idle_command


def stopping_stages(problem: Problem) -> int:
    """Return for how many stages a plan must give the stop, until no other command can act.

    Raises:
        ProblemError: If the horizon is too short for a plan to move and then stop.
    """
    late = math.ceil(problem.safety.lateness / problem.sample_time)
    stages = problem.memory + late + 1
    if stages + 1 > problem.mpc.horizon:
        raise ProblemError(
            f"{problem.source}: mpc.horizon: a plan must move and then stand still, "
            f"which takes at least {stages + 1} samples"
        )
    return stages
