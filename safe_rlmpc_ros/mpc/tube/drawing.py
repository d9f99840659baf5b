"""The tube MPC's sets, in the forms that a plot needs."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.mpc.interfaces.drawing import (
    FAR_AWAY,
    ConvexSet,
    Drawing,
    PlanSets,
    Stability,
    floor_note,
    minimal_error_set,
)
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.tube.design.cache import feedback_for
from safe_rlmpc_ros.mpc.tube.design.tightening import back_off_terms
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.mpc.tube.tracking.decision import TubeDecision
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.invariant import MinimalSet
from safe_rlmpc_ros.sets.outline import outline, polytope_outline
from safe_rlmpc_ros.text import aligned


class TubeStability(Stability):
    """The maximal, the terminal and the minimal invariant set."""

    caption = (
        "Inside the maximal invariant set the feedback alone keeps every limit, and V-hat is zero. "
        "Each plan ends in the terminal set."
    )
    v_hat = "the plan's cost above that of the feedback alone"

    def sets(self, theta: TubeParameters) -> dict[str, ConvexSet]:
        """Return where the feedback alone keeps all the tube's rows, and those from the horizon."""
        mpc = TubeMpc(self.problem, theta)
        E = mpc.tube.E
        lower = mpc.tube.lower
        upper = mpc.tube.upper
        past = mpc.tube.horizon * len(self.problem.system.limit_scale)
        return {
            "maximal set": partial(_furthest, mpc, E, lower, upper),
            "terminal set": partial(_furthest, mpc, E[:-past], lower[past:], upper[past:]),
        }

    def minimal_set(self, theta: TubeParameters) -> MinimalSet:
        found = minimal_error_set(self.problem, feedback_for(self.problem, theta.H).A_K, theta)
        return replace(found, centre=found.centre + theta.x_r)

    def limit_responses(self, mpc: TubeMpc, steps: int) -> Array:
        return mpc.feedback.responses(steps)[..., : mpc.noise.dimension]


class TubeDrawing(Drawing):
    """The reference, the margins, and the tube around a plan."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.titles = {
            "x_r": "x_r, the state reference",
            "u_r": "u_r, the input reference",
            "H": "H, the stage weight",
            **self.titles,
            "Lambda": "Λ, of the initial cost",
            "lambda": "λ, of the initial cost",
            "l": "l, of the initial cost",
        }
        self.sizes["x_r"], self.sizes["u_r"] = np.split(problem.system.scale, [problem.system.nx])
        self._recent_sets = lru_cache(maxsize=1)(self._sets_around)
        if problem.sensors:
            self.residual_caption = (
                "A residual is the observer's correction: the estimate less the model's "
                "prediction. The limits are guaranteed while every one lies in the noise set W, "
                "and the plant and its sensors keep to their declared noise."
            )

    def describe(self, mpc: TubeMpc) -> list[str]:
        theta = mpc.parameters
        tube = mpc.tube
        limits = self.problem.system.limits
        room = tube.tightening.room(theta.reference)
        width = tube.tightening.width
        table = [["limit", "room at the reference", "the tube needs", "margin"]]
        for row, side in np.argwhere(np.isfinite(room.T)):
            bound = f"<= {limits.upper[row]:g}" if side == 0 else f">= {limits.lower[row]:g}"
            figures = (room[side, row], width[side, row], room[side, row] - width[side, row])
            table.append([f"{limits.names[row]} {bound}", *(f"{value:.4g}" for value in figures)])
        return [
            f"reference: state {_show(theta.x_r[: mpc.noise.dimension])}, input {_show(theta.u_r)}",
            f"closed loop: spectral radius {mpc.feedback.spectral_radius:.4f}, horizon "
            f"{tube.horizon}, terminal set of {tube.steps - tube.horizon} steps",
            "",
            *aligned(table),
        ]

    def notes(self) -> list[str]:
        return floor_note(self.problem)

    def levels(self, theta: TubeParameters) -> dict[str, dict[int, float]]:
        return {"reference": dict(enumerate([*theta.x_r[: theta.M.shape[1]], *theta.u_r]))}

    def plan_sets(self, mpc: TubeMpc, decision: Decision | None) -> PlanSets:
        mpc = decision.tracker.mpc if isinstance(decision, TubeDecision) else mpc
        plan = None if decision is None else decision.plan
        if plan is None or plan.reference is None:
            return self._recent_sets(mpc, mpc.parameters.reference.tobytes())
        sets = self._recent_sets(mpc, plan.reference.tobytes())
        return replace(sets, path=mpc.trajectory(plan)[0][:, : len(sets.centre)])

    def _sets_around(self, mpc: TubeMpc, reference: bytes) -> PlanSets:
        theta = mpc.parameters.with_reference(np.frombuffer(reference))
        nx = len(mpc.feedback.P)
        shown = min(mpc.noise.dimension, 2)
        plane = (0, shown - 1)
        rows = [np.eye(nx)[:shown]]
        for _ in range(mpc.tube.horizon - 1):
            rows.append(rows[-1] @ mpc.feedback.A_K)
        terminal_set = TubeStability(self.problem).sets(theta)["terminal set"]
        return PlanSets(
            centre=theta.x_r[:shown],
            terminal=outline(terminal_set, nx, plane)[:, :shown],
            noise=polytope_outline(mpc.noise, plane)[:, :shown],
            reach=back_off_terms(np.array(rows), mpc.noise).cumsum(axis=0),
        )


def _furthest(mpc: TubeMpc, rows: Array, lower: Array, upper: Array, directions: Array) -> Array:
    """Return the points of lower <= rows (x - x_r) <= upper that are nearest to far points.

    These tend to the maximisers as those recede. Unlike a linear program, that takes a fraction of
    a millisecond, and has an answer where the set is unbounded. They are always points of the set,
    so an outline can only be too small: it lacks what is hundreds of scales away in any state.
    """
    scale = mpc.problem.system.scale[: rows.shape[1]]
    rows = rows * scale
    program = LeastNormQp(rows, SolverOptions())
    points = []
    for direction in directions * scale:
        # A nearer point is the fallback where rounding defeats the solver's own check.
        for distance in (FAR_AWAY, FAR_AWAY / 10):
            far = distance * direction / np.linalg.norm(direction)
            values = rows @ far
            found = program.solve(np.concatenate([values - upper, lower - values]))
            if found:
                points.append(far + found.y)
                break
        else:
            raise SetError("the solver could not find the set's outline")
    return mpc.parameters.x_r + np.array(points) * scale


def _show(vector: Array) -> str:
    return f"[{', '.join(f'{value + 0.0:.4g}' for value in vector.round(9))}]"
