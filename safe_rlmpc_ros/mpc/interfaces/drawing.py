"""Drawing: what `check`, the report and RViz show of a family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.mpc.parameters import NoiseParameters
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.invariant import MinimalSet, minimal_invariant_set
from safe_rlmpc_ros.sets.polytope import MAX_ENUMERATED_BASES, Polytope

# Both in units of each state's scale.
MINIMAL_SET_ERROR = 1e-4
FAR_AWAY = 1e3
MAX_TERMS = 2**17

# A convex set, as the function from directions to the points furthest along them.
ConvexSet = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class PlanSets:
    """One plan and its sets, in the first d = min(n, 2) states.

    Attributes:
        centre: The steady state that it ends in, shape (d,).
        terminal: The corners of its terminal set, shape (corners, d).
        noise: The corners of W, shape (corners, d).
        reach: How far the tube extends above and below the path, shape (horizon + 1, 2, d).
        path: The nominal states, shape (horizon + 1, d), or `None` if there is no plan.
    """

    centre: Array
    terminal: Array
    noise: Array
    reach: Array
    path: Array | None = None


class Drawing:
    """As it stands, this shows nothing of its own. A family overrides what it has.

    Attributes:
        titles: For the parts of θ that are worth a figure, by name and in the order to show them.
        sizes: For those parts, if any, whose own magnitude says nothing about a change.
        residual_caption: What a residual is.
    """

    residual_caption = (
        "A residual is the measured state less the model's prediction. The limits are guaranteed "
        "while every residual lies in the noise set W, which learning fits to those seen so far."
    )

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.titles = {"m": "m, the offsets of W", "M": "M, the normals of W"}
        self.sizes: dict[str, Array] = {}

    def describe(self, mpc: Any) -> list[str]:
        """Return the lines in which `check` shows the margins that `mpc` leaves."""
        return []

    def notes(self) -> list[str]:
        """Return the lines of any advice that `check` gives on the problem's settings."""
        return []

    def levels(self, theta: Any) -> dict[str, dict[int, float]]:
        """Return values to draw beside the signals: by name, then by index into (s, a)."""
        return {}

    def plan_sets(self, mpc: Any, decision: Decision | None) -> PlanSets | None:
        """Return the sets behind a decision of `mpc`'s policy. This may take many solves."""
        return None

    def sample_plan(self, theta: Any, state: Array) -> PlanSets | None:
        """Return a plan from `state` to the file's target, if its tube depends on the plan."""
        return None


class Stability(ABC):
    """The objects of the paper's stability theorems, for a family that has them.

    Attributes:
        caption: What the invariant sets mean.
        v_hat: What its Lyapunov function V-hat is, in words, if its plans carry one.
    """

    caption = ""
    v_hat: str | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def sets(self, theta: Any) -> dict[str, ConvexSet]:
        """Return the invariant sets by name, largest first. An open side may end `FAR_AWAY`."""

    def minimal_set(self, theta: Any) -> MinimalSet:
        """Return the set that the state tends to, or raise `SetError` with the reason."""
        raise SetError("this kind of MPC describes none")

    def limit_responses(self, mpc: Any, steps: int) -> Array | None:
        """Return a residual's effect on each limit as it ages, shape (steps, limits, n)."""
        return None


def minimal_error_set(
    problem: Problem, closed_loop: ArrayLike, theta: NoiseParameters
) -> MinimalSet:
    """Return the minimal invariant set of e+ = closed_loop e + w, for θ's W."""
    system = problem.system
    noise = Polytope(theta.M, theta.m)
    if math.comb(*theta.M.shape) > MAX_ENUMERATED_BASES:
        # Every term would be a linear program. The box around W gives an outer set at once.
        noise = Polytope.box(*noise.bounds)
    error = MINIMAL_SET_ERROR * system.scale[: system.nx]
    return minimal_invariant_set(closed_loop, noise, error, MAX_TERMS)


def floor_note(problem: Problem) -> list[str]:
    """Return the advice for a family that shrinks W, if nothing bounds W from below."""
    if problem.noise.floor is not None or problem.sensors or problem.learning.method == "none":
        return []
    return [
        "",
        "note: there is no noise.floor, so a quiet spell shrinks W to the noise seen so far, and",
        "the plant may hold a target close to a limit. A load or a slope that appears then can",
        "push it over that limit until W has grown. Set noise.floor to what can always happen.",
    ]
