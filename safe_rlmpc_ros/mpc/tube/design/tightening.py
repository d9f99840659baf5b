"""How far each limit backs off so that no noise in W can cross it, and which references remain."""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.lateness import lateness_of
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.sets.polytope import Polytope

MAX_RESPONSE_ENTRIES = 2**23
# In units of each limit's scale. It grows along the horizon by more than the solver's
# tolerance a step, so rounding can neither break a limit nor cost recursive feasibility.
ROUNDING_MARGIN = 4e-9
# In the same units: the most that the unsummed terms may add, and what a reference leaves free.
TAIL_TOLERANCE = 1e-6
CLEARANCE = 1e-4


def back_off_terms(responses: Array, noise: Polytope) -> Array:
    """Return a row of zeros and then each h_W(±responses[j]). Their running sum is c_k.

    Args:
        responses: (C - DK) A_K^j, shape (steps, limits, nx).
        noise: W, which acts on the first coordinates of the state.

    Returns:
        Shape (steps + 1, 2, limits), upper sides first, each in its limit's unit.
    """
    directions = responses[..., : noise.dimension]
    terms = np.zeros((len(responses) + 1, 2, responses.shape[1]))
    terms[1:, 0] = noise.support(directions)
    terms[1:, 1] = noise.support(-directions)
    return terms


class Tightening:
    """The tube around any plan, for one feedback and one W.

    Sides are indexed (2, limits): first C x + D u <= upper, then -(C x + D u) <= -lower.

    Attributes:
        sides: The right-hand sides before tightening.
        steps: How many terms are summed. The rest are covered by a rigorous bound.
        width: What the tube takes from each side in the long run, c_∞.
    """

    def __init__(self, problem: Problem, feedback: Feedback, noise: Polytope) -> None:
        self.problem = problem
        self.feedback = feedback
        self.noise = noise
        system = problem.system
        horizon = problem.mpc.horizon
        self.sides = np.stack([system.limits.upper, -system.limits.lower])
        self._side_rows = np.vstack([system.limit_rows, -system.limit_rows])
        # With sensors, W holds the estimate's residual, and the lateness is part of that.
        self._lateness = lateness_of(problem)
        if problem.sensors:
            self._lateness = self._lateness[:, :0]
        self._error = self._estimation_error(system.limits.C)
        self.steps, tail = self._summable_steps()
        self._back_offs = self._summed(self.steps)
        margin_to_come = ROUNDING_MARGIN * max(horizon - self.steps, 0) * system.limit_scale
        self.width = self._back_offs[-1] + tail + margin_to_come

    def at(self, steps: int) -> Array:
        """Return c_k with the margin for rounding, for k < steps, shape (steps, 2, limits)."""
        if steps > len(self._back_offs):
            self._back_offs = self._summed(2 * steps)
        return self._back_offs[:steps]

    def most(self, start: int) -> Array:
        """Return a bound on c_k for all k >= start, shape (2, limits)."""
        if self.noise.m.min() >= 0 or start > self.steps:
            return self.width
        # If W leaves the origin out, c_k may fall.
        return np.maximum(self.width, self._back_offs[start : self.steps + 1].max(axis=0))

    def room(self, reference: Array) -> Array:
        """Return each side's distance from the steady state (x_r, u_r), shape (2, limits)."""
        return self.sides - self._side_rows.dot(reference).reshape(2, -1)

    @cached_property
    def clearance(self) -> Array:
        """What a chosen reference leaves free: the terminal set grows rows as room runs out."""
        return CLEARANCE * self.problem.system.limit_scale + 0.01 * np.abs(self.width)

    def require_room(self, reference: Array) -> None:
        """Raise `ParameterError` unless the terminal set around `reference` is non-empty."""
        room = self.room(reference)
        system = self.problem.system
        shortfall = (self.width - room) / system.limit_scale
        side, row = np.unravel_index(shortfall.argmax(), shortfall.shape)
        if shortfall[side, row] >= 0:
            bound = (system.limits.upper, system.limits.lower)[side][row]
            raise ParameterError(
                f"the tube needs {self.width[side, row]:.4g} of the {room[side, row]:.4g} between "
                f"the reference and {system.limits.names[row]}'s limit of {bound:g}, which is "
                f"{self.width[side, row] - room[side, row]:.4g} too much, so no safe plan exists."
            )

    def of_outputs(self, rows: Array, responses: Array) -> Array:
        """Return c_k for any rows on (x, u), with no margin for rounding.

        Args:
            rows: Shape (outputs, nx + nu).
            responses: Their `Feedback.responses_of`, for k <= T.

        Returns:
            Shape (T + 1, 2, outputs). The last entry holds for all k >= T.
        """
        back_offs = self._terms(responses[:-1], self._estimation_error(rows)).cumsum(axis=0)
        back_offs[-1] += self._remainder(responses[-1])
        return back_offs

    def _estimation_error(self, rows: Array) -> Array:
        """Return how far the true value of some rows on (x, u) can be from the estimate's."""
        if not self.problem.sensors:
            return np.zeros(len(rows))
        observer = observer_of(self.problem)
        return observer.excess(self.noise) * observer.error(rows[:, : self.noise.dimension])

    def _terms(self, responses: Array, estimation_error: Array) -> Array:
        """Return `back_off_terms`, with the estimate's error and what late commands add."""
        terms = back_off_terms(responses, self.noise)
        terms[0] = estimation_error
        if self._lateness.size:
            late = np.abs(responses[..., : self.noise.dimension] @ self._lateness).sum(axis=2)
            terms[1:] += late[:, None]
        return terms

    def _summed(self, steps: int) -> Array:
        """Return c_k for k <= steps, with the margin for rounding."""
        terms = self._terms(self.feedback.responses(steps), self._error)
        terms[1 : self.problem.mpc.horizon + 1] += ROUNDING_MARGIN * self.problem.system.limit_scale
        return frozen(terms.cumsum(axis=0))

    def _summable_steps(self) -> tuple[int, Array]:
        """Return a T after which little is left to sum, and the `_remainder` of each limit."""
        limit_scale = self.problem.system.limit_scale
        steps = 63
        while True:
            last = self.feedback.responses(steps + 1)[-1]
            tail = self._remainder(last)
            is_small = (tail <= TAIL_TOLERANCE * limit_scale).all()
            if is_small or 2 * (steps + 1) * last.size > MAX_RESPONSE_ENTRIES or steps > 2**16:
                return steps, tail
            steps = 2 * steps + 1

    def _remainder(self, rows: Array) -> Array:
        """Return a bound on the sum over j >= 0 of |h_W(g A_K^j)|, for each row g.

        With r the radius of W and any η between the spectral radius and one, Cauchy-Schwarz bounds
        that sum by sqrt(n g X g' / (1 - η²)), where X = Σ (A_K/η)^j r² (A_K'/η)^j.
        """
        return np.sqrt(np.abs(((rows @ self._spread) * rows).sum(axis=1)))

    @cached_property
    def _spread(self) -> Array:
        """n X / (1 - η²), as `_remainder` defines them."""
        system = self.problem.system
        eta = (1 + self.feedback.spectral_radius) / 2
        radius = self.noise.radius + np.abs(self._lateness).sum(axis=1)
        radius = np.append(radius, np.zeros(system.nx - system.measured))
        X = self.feedback.lyapunov_sum(np.diag(radius**2), 1 / eta)
        return X * system.measured / (1 - eta**2)
