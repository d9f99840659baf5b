"""The quadratic programs of a tracking MPC. They share their rows, and differ in their cost."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.qp.rows import Rows
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.reference import LEAST_CLEARANCE
from safe_rlmpc_ros.mpc.tube.design.tail import Tail
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.tracking.cuts import Cuts
from safe_rlmpc_ros.mpc.tube.tracking.feedback_alone import FeedbackAlone
from safe_rlmpc_ros.mpc.tube.tracking.tasks import Filtering, Following


class Programs:
    """The QPs on one set of rows. Each is made when it is first needed.

    A joint program's variables are y, then the steady state's offset σ: r = goal + offsets σ.
    """

    def __init__(self, rows: CondensedRows, mpc: TubeMpc) -> None:
        self.rows = rows
        self._mpc = mpc
        self._options = mpc.options
        self._origin = mpc.parameters.reference
        self._limit_rows = rows.system.limit_rows / rows.system.limit_scale[:, None]

    def prepare(self) -> None:
        """Set up what a plan towards any target needs."""
        self.joint.prepare()
        _ = self.feedback_alone, self._joint_excess_law

    @cached_property
    def tail(self) -> Tail:
        """The check of the rows that come after these."""
        return Tail(self.rows)

    @cached_property
    def feedback_alone(self) -> FeedbackAlone:
        """The quick answer where no limit is near."""
        return FeedbackAlone(self.rows, self._excess_law, self.tail, self._origin)

    @cached_property
    def fixed(self) -> LeastNormQp:
        """The QP in y, for a given steady state."""
        is_shared = self.rows is self._mpc.tube
        return self._mpc.program if is_shared else LeastNormQp(self.rows.G, self._options)

    @cached_property
    def after_first(self) -> LeastNormQp:
        """The QP in the rest of y, for a given steady state and first input."""
        if self.rows is self._mpc.tube:
            return self._mpc.after_first
        return LeastNormQp(self.rows.G.without_first(self.rows.system.nu), self._options)

    @cached_property
    def offsets(self) -> Array:
        """Columns that span the moves between steady states, each of length one in (P, S)."""
        basis = self.rows.system.steady_basis
        feedback = self.rows.feedback
        curvature = basis.T @ block_diag(feedback.P, feedback.S) @ basis
        curvature += 1e-9 * np.trace(curvature) * np.eye(len(curvature))
        return basis @ np.linalg.inv(np.linalg.cholesky(curvature)).T

    @cached_property
    def joint_rows(self) -> Rows:
        """The effect of (y, σ) on each row. The first rows, one a limit, leave the tube room."""
        rows = self.rows
        system = rows.system
        G = rows.G
        settled = self._limit_rows @ self.offsets
        along = np.tile(settled, (rows.steps, 1)) - rows.E @ self.offsets[: system.nx]
        # No choice of a steady state moves the present state.
        along[: len(settled)][~system.limits.D.any(axis=1)] = 0.0
        still = np.zeros((len(settled), G.shape[1]))
        head = np.block([[still, settled], [G.head, along[: len(G.head)]]])
        factors = None
        if G.factors is not None:
            left, right = G.factors
            factors = (
                np.asfortranarray(np.hstack([left, along[len(G.head) :]])),
                block_diag(right, np.eye(along.shape[1])),
            )
        return Rows(head, factors, G.stage, G.stages + 1)

    @cached_property
    def joint(self) -> LeastNormQp:
        """The QP for the least |y|² + |σ|²."""
        return LeastNormQp(self.joint_rows, self._options)

    @cached_property
    def following(self) -> Following:
        """The QP that follows a trajectory."""
        weight = self.rows.system.reweighted(self._mpc.parameters.weight_factors)
        return Following(self.rows, self.joint_rows, self.offsets, weight, self._options)

    @cached_property
    def filtering(self) -> Filtering:
        """The QP that keeps near to a desired command."""
        return Filtering(self.rows, self.joint_rows, self.offsets, self._options)

    def with_cuts(self, state: Array, goal: Array, cuts: Cuts | None) -> tuple[Rows | None, Array]:
        """Return the joint rows with some cuts, or `None` for no cuts, and the excess over them."""
        excess = self.joint_excess(state, goal)
        if cuts is None:
            return None, excess
        joint = self.joint_rows
        on_y, on_r = np.hsplit(cuts.rows, [self.rows.G.shape[1]])
        rows = np.hstack([on_y, on_r @ self.offsets])
        at_goal = on_r.dot(goal)
        added = np.array([at_goal - cuts.upper, cuts.lower - at_goal])
        # No plan changes the present state, so a cut on that could only leave the QP no answer.
        is_movable = np.abs(rows).max(axis=1, initial=0.0) > 1e-10 * joint.lengths.max()
        head, tail = np.hsplit(excess.reshape(2, -1), [len(joint.head)])
        extended = Rows(np.vstack([joint.head, rows[is_movable]]), joint.factors, joint.stage)
        return extended, np.hstack([head, added[:, is_movable], tail]).ravel()

    def split(self, goal: Array, variables: Array) -> tuple[Array, Array]:
        """Return y and r from a joint program's variables."""
        count = self.rows.G.shape[1]
        return variables[:count], goal + self.offsets.dot(variables[count:])

    def excess(self, state: Array, reference: Array) -> Array:
        """Return the excess over each side for y = 0."""
        return self._at(self._excess_law, state, reference)

    def joint_excess(self, state: Array, goal: Array) -> Array:
        """Return the excess over each side of the joint rows, for y = 0 and σ = 0."""
        return self._at(self._joint_excess_law, state, goal)

    def _at(self, law: tuple[Array, Array], state: Array, reference: Array) -> Array:
        point = np.concatenate([state - reference[: len(state)], reference - self._origin])
        gain, offset = law
        excess = gain.dot(point)
        excess += offset
        return excess

    @cached_property
    def _excess_law(self) -> tuple[Array, Array]:
        """The gain on (x - x_r, r - θ's reference), and the offset."""
        rows = self.rows
        tightening = self.rows.tightening
        lower, upper = rows.row_bounds(tightening.room(self._origin) - tightening.at(rows.steps))
        gain = np.vstack([rows.E.T, np.tile(self._limit_rows.T, rows.steps)])
        return np.hstack([gain, -gain]).T, np.concatenate([-upper, lower])

    @cached_property
    def _joint_excess_law(self) -> tuple[Array, Array]:
        """`_excess_law`, after rows that ask the steady state to leave the tube room."""
        tightening = self.rows.tightening
        system = self.rows.system
        gain, offset = self._excess_law
        upper, lower = np.hsplit(gain.T, 2)
        settled = np.vstack([np.zeros((system.nx, len(self._limit_rows))), self._limit_rows.T])
        needed = tightening.width + LEAST_CLEARANCE / 2 * tightening.clearance
        lacking = (needed - tightening.room(self._origin)) / system.limit_scale
        offset = np.hstack([lacking, offset.reshape(2, -1)]).ravel()
        return np.hstack([settled, upper, -settled, lower]).T, offset
