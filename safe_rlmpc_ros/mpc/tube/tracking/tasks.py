"""The costs of a trajectory and of the safety filter, over the tracking MPC's joint rows.

Each returns ξ = (y, σ) for the `excess` of those rows. Safety rests on the rows alone. For one
solve, other `rows` may stand in for them.
"""

from __future__ import annotations

import copy

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE, LeastNormQp
from safe_rlmpc_ros.mpc.qp.rows import Rows
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows

# What |ξ| counts beside the task. It only chooses among plans that serve the task equally well.
TIE_BREAK = 1e-3
# While a motion is fitted to a preview: what an input and its change count, beside its own weight.
FEEDFORWARD = 0.01
SMOOTHING = 0.5
# The factor on the solver's tolerances in an ill-conditioned program, whose answer is only a guess.
LEEWAY = 1e4
# The filter seeks no plan for a command if that plan is proved to lie this many times the nearest
# plan's own length away from it, and the commands differ by more than a solver's error could.
FURTHEST_PLAN = 2.0
LEAST_MISS = 1e-2


class Following:
    """Minimises Σ_k ℓ(z_k - m_k) over the horizon, and the feedback's cost from there on.

    m is the model's motion that fits the preview best. It supplies the inputs that the trajectory
    takes, so that the input's weight holds back the feedback, and not the motion itself.
    """

    def __init__(
        self,
        rows: CondensedRows,
        joint: Rows,
        offsets: Array,
        weight: Array,
        options: SolverOptions,
    ) -> None:
        system = rows.system
        self._system = system
        feedback = rows.feedback
        nx = system.nx
        nu = system.nu
        horizon = rows.horizon

        # The path's response to x - x_r, to the mean of w, and to y.
        error = np.eye(nx, 2 * nx + horizon * nu)
        path = np.empty((horizon + 1, nx + nu, error.shape[1]))
        for k in range(horizon + 1):
            path[k] = feedback.lift @ error
            if k < horizon:
                path[k, nx:, 2 * nx + k * nu : 2 * nx + (k + 1) * nu] += rows.R
            error = system.tangent.matrix @ path[k]
            error[:, nx : 2 * nx] += np.eye(nx)
        self._from_state, self._from_bias, from_y = np.split(path, [nx, 2 * nx], axis=2)
        effects = np.concatenate([from_y, offsets - self._from_state @ offsets[:nx]], axis=2)
        stage = _root(weight, system.scale)
        last = _root(np.pad(feedback.cost_to_go(weight), (0, nu)), system.scale)
        self._roots = np.array([*[stage] * horizon, last])
        weighted = (self._roots @ effects).reshape(-1, effects.shape[2])
        self._program = _LeastSquares(joint, weighted, horizon * nu, options)

        # A motion may start anywhere. Its variables are that start, in scales, and y.
        self._motions = np.concatenate([self._from_state * system.scale[:nx], from_y], axis=2)
        self._stage = stage
        terms = self._fit_terms(self._motions)
        unit = np.append(np.full(nx, np.abs(stage * system.scale).max()), np.ones(horizon * nu))
        tie_break = TIE_BREAK * FEEDFORWARD * np.diag(unit)
        self._fit = np.linalg.pinv(np.vstack([terms, tie_break]))[:, : len(terms)]

    def prepare(self) -> None:
        """Set the solvers up now, so that no sample has to."""
        self._program.prepare()

    def solve(
        self,
        excess: Array,
        state: Array,
        goal: Array,
        path: Array,
        bias: Array,
        deadline: float | None,
        rows: Rows | None = None,
    ) -> Array | None:
        """Return ξ for the wanted `path` of (x, u), shape (horizon + 1, nx + nu)."""
        wanted = path - (goal + self._from_bias.dot(bias))
        fitted = self._fit.dot(self._fit_terms(wanted[..., None])[:, 0])
        apart = self._motions.dot(fitted) - self._from_state.dot(state - goal[: len(state)])
        misses = (self._roots @ apart[..., None]).ravel()
        return self._program.on(rows).solve(excess, misses, deadline)

    def _fit_terms(self, paths: Array) -> Array:
        """Return what is squared to judge paths of shape (horizon + 1, nx + nu, count)."""
        nx = self._system.nx
        states = self._stage[:, :nx] @ paths[:, :nx]
        inputs = self._stage[:, nx:] @ paths[:, nx:]
        terms = (states + FEEDFORWARD * inputs, SMOOTHING * np.diff(inputs[:-1], axis=0))
        return np.concatenate(terms).reshape(-1, paths.shape[2])


class Filtering:
    """Finds a plan that starts with a given input, or else with the nearest one, in scales.

    To find that an input has no plan takes a solver longest, and leaves it no start for the next
    sample. So while the plant presses on its limits, the nearest plan is sought first. It mostly
    shows that the other search is futile, and else it gives that search a start.
    """

    def __init__(
        self, rows: CondensedRows, joint: Rows, offsets: Array, options: SolverOptions
    ) -> None:
        nx = rows.system.nx
        nu = rows.system.nu
        count = rows.G.shape[1]
        # The first input's response to ξ.
        first = np.zeros((nu, joint.shape[1]))
        first[:, :nu] = rows.R
        first[:, count:] = offsets[nx:] + rows.feedback.K @ offsets[:nx]
        self._whiten = rows.whiten
        self._rest = rows.whiten @ first[:, nu:]
        self._options = options
        self._first_rows, self._exact = self._with_first_given(joint)
        scale = rows.system.scale[nx:]
        self._weight = np.linalg.norm(rows.whiten * scale) / scale
        self._first = self._weight[:, None] * first
        self._nearest = _LeastSquares(joint, self._first, count, options, keeps_full_sets=True)
        self._is_pressing = False

    def prepare(self) -> None:
        """Set the solvers up now, so that no sample has to."""
        self._exact.prepare()
        self._nearest.prepare()

    def solve(
        self,
        excess: Array,
        change: Array,
        allowed: Array,
        deadline: float | None,
        rows: Rows | None = None,
    ) -> Array | None:
        """Return ξ for the first input's desired `change` from the feedback's, shape (nu,).

        `allowed` is the nearest change that the input's own limits allow.
        """
        wanted = self._weight * change
        if rows is not None or not self._is_pressing:
            found = self._starting_with(allowed, excess, deadline, rows)
            if found is None:
                found = self._nearest.on(rows).solve(excess, wanted, deadline)
            return found
        nearest = self._nearest.solve(excess, wanted, deadline)
        if nearest is not None and self._is_out_of_reach(allowed, wanted, nearest):
            return nearest
        found = self._starting_with(allowed, excess, deadline, guess=self._nearest.active)
        return nearest if found is None else found

    def _starting_with(
        self,
        change: Array,
        excess: Array,
        deadline: float | None,
        rows: Rows | None = None,
        guess: Array | None = None,
    ) -> Array | None:
        """Return ξ whose first input has exactly this `change`, if there is one."""
        first_rows = self._first_rows
        exact = self._exact
        if rows is not None:
            first_rows, exact = self._with_first_given(rows)
        first = self._whiten.dot(change)
        optimum = exact.solve(excess + first_rows.dot(first), deadline, guess)
        self._is_pressing = optimum is None or optimum.is_full
        if optimum is None:
            return None
        return np.concatenate([first - self._rest.dot(optimum.y), optimum.y])

    def _is_out_of_reach(self, allowed: Array, wanted: Array, nearest: Array) -> bool:
        """Say whether any plan that starts with `allowed` would be absurdly far from `nearest`.

        As ξ = `nearest` is optimal, its cost does not fall towards another plan η. That is,
        (f - F ξ)'(F η - F ξ) <= TIE_BREAK² |ξ| |η - ξ|, and F η is known.
        """
        reached = self._first.dot(nearest)
        miss = self._weight * allowed - reached
        if miss.dot(miss) <= LEAST_MISS**2:
            return False
        pull = (wanted - reached).dot(miss)
        return bool(pull > FURTHEST_PLAN * TIE_BREAK**2 * nearest.dot(nearest))

    def _with_first_given(self, rows: Rows) -> tuple[Array, LeastNormQp]:
        """Return the first input's effect on the excess, and the QP in the other variables."""
        nu = len(self._whiten)
        columns = rows.first_columns(nu)
        others = rows.times(np.vstack([-self._rest, np.eye(rows.shape[1] - nu)]))
        others.head[np.abs(others.head) <= 1e-14] = 0.0
        return np.vstack([columns, -columns]), LeastNormQp(others, self._options)


class _LeastSquares:
    """Minimises |F ξ - f|² + |TIE_BREAK ξ|² within some rows, as a least-norm program.

    That one is ill conditioned. So its answer is only a guess, and the nearest point that keeps
    the rows is found from there, and verified. The first `count` of ξ are the plan's y.

    Attributes:
        active: The sides that were active in the last answer, if it took a solver.
    """

    def __init__(
        self,
        rows: Rows,
        F: Array,
        count: int,
        options: SolverOptions,
        keeps_full_sets: bool = False,
    ) -> None:
        # Factored from the plan's end backwards, an early row still involves few variables.
        order = np.append(np.arange(count)[::-1], np.arange(count, F.shape[1]))
        turn, factor = np.linalg.qr(np.vstack([F[:, order], TIE_BREAK * np.eye(len(order))]))
        self._inverse = np.linalg.inv(factor)[order]
        self._pull = self._inverse @ turn[: len(F)].T
        self._options = options
        self._keeps_full_sets = keeps_full_sets
        self.active: Array | None = None
        self._take(rows)

    def on(self, rows: Rows | None) -> _LeastSquares:
        """Return the same cost within other rows, if any are given."""
        if rows is None:
            return self
        other = copy.copy(self)
        other._take(rows)
        return other

    def prepare(self) -> None:
        self._program.prepare()
        self._projection.prepare()

    def solve(self, excess: Array, f: Array, deadline: float | None) -> Array | None:
        self.active = None
        free = self._pull.dot(f)
        left = self._excess_at(free, excess)
        if left.max() <= 0.0:
            return free
        optimum = self._program.solve(left, deadline)
        if optimum is None:
            return None
        self.active = optimum.sides
        guess = free + self._inverse.dot(self._program.sharpened(optimum))
        left = self._excess_at(guess, excess)
        if left.max() <= PRIMAL_TOLERANCE:
            return guess
        optimum = self._projection.solve(left, deadline)
        return None if optimum is None else guess + optimum.y

    def _take(self, rows: Rows) -> None:
        self._rows = rows
        whitened = rows.times(self._inverse)
        self._program = LeastNormQp(whitened, self._options, LEEWAY, self._keeps_full_sets)
        self._projection = LeastNormQp(rows, self._options)

    def _excess_at(self, variables: Array, excess: Array) -> Array:
        moved = self._rows.dot(variables)
        return excess + np.concatenate([moved, -moved])


def _root(weight: Array, scale: Array) -> Array:
    """Return a matrix whose square, root' root, is a positive semidefinite `weight`."""
    values, vectors = np.linalg.eigh(weight * np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T / scale
