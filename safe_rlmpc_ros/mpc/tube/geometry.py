"""The tube MPC's sets, in the forms that a plot needs."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.mpc.geometry import FAR_AWAY, ConvexSet, Geometry, PlanSets
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.tube.design.cache import feedback_for
from safe_rlmpc_ros.mpc.tube.design.tightening import back_off_terms
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.mpc.tube.policy import TubeDecision
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.invariant import MinimalSet
from safe_rlmpc_ros.sets.outline import outline, polytope_outline


class TubeGeometry(Geometry):
    """The maximal, the terminal and the minimal set, and the tube around a plan."""

    caption = (
        "Inside the maximal invariant set the feedback alone keeps every limit, and V-hat is zero. "
        "Each plan ends in the terminal set."
    )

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
        found = self._minimal_error_set(feedback_for(self.problem, theta.H).A_K, theta)
        return replace(found, centre=found.centre + theta.x_r)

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
        return PlanSets(
            centre=theta.x_r[:shown],
            terminal=outline(self.sets(theta)["terminal set"], nx, plane)[:, :shown],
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
