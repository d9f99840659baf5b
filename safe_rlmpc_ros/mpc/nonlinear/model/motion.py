"""Rigorous bounds on how fast the state changes between two samples, in its own units.

The rates over a box bound the motion for as long as the state stays in that box. And it does stay
in it, if no rate within the box can carry it out in the time (Picard's argument). To pass a state's
upper face, it must rise from the top of its start, so only the rates above that top count. That
keeps the argument working for a fast lag, whose rate falls as it rises.
"""

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.enclosure.graph import normalised
from safe_rlmpc_ros.mpc.nonlinear.enclosure.taylor import enclose
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column, symbols
from safe_rlmpc_ros.problem.schema import Problem

# Each guess at the box allows for this many times the moves that the last guess led to.
WIDENING = 1.5
# One evaluation makes so many guesses, and so many evaluations are tried.
GUESSES = 3
EVALUATIONS = 4
# If no box holds a whole sample, it is cut into pieces.
PIECES = (1, 8, 64)


class Motion:
    """The bounds for one problem whose equations are ds/dt. A box has its least values first."""

    def __init__(self, problem: Problem) -> None:
        dynamics = problem.derived(Dynamics)
        self._equations = dynamics.equations
        self._sample_time = problem.sample_time
        self._n = dynamics.n
        self._rates_of = self._rate_functions()
        others = dynamics.m + dynamics.n_unknowns
        parts = symbols(self._n, self._n, others, others, self._n, self._n, 1)
        self._evaluate = dynamics.function(column(parts), self._guessed(*parts))

    def rates(self, starts: Array, inputs: Array, unknowns: Array) -> Array | None:
        """Return a box around ds/dt all through each of some samples, or `None` if none is found.

        Args:
            starts: A box around s as each sample begins, shape (2, samples, n).
            inputs: A box around every input that acts in it, shape (2, samples, m).
            unknowns: A box around the unknowns, shape (2, unknowns).

        Returns:
            Shape (2, samples, n).
        """
        samples = starts.shape[1]
        others = np.concatenate([inputs, unknowns[:, None].repeat(samples, axis=1)], axis=2)
        for pieces in PIECES:
            rates = self._in_pieces(starts, others, pieces)
            if rates is not None:
                return rates
        return None

    def _in_pieces(self, starts: Array, others: Array, pieces: int) -> Array | None:
        duration = self._sample_time / pieces
        whole = self._in_one_piece(starts, others, duration)
        rates = whole
        for _ in range(pieces - 1):
            if rates is None or whole is None:
                return None
            starts = starts + duration * rates
            rates = self._in_one_piece(starts, others, duration)
            if rates is not None:
                whole = np.array([np.minimum(whole[0], rates[0]), np.maximum(whole[1], rates[1])])
        return None if rates is None else whole

    def _in_one_piece(self, starts: Array, others: Array, duration: float) -> Array | None:
        n = self._n
        samples = starts.shape[1]
        moves = np.zeros((samples, 2 * n))
        arguments = np.hstack([*starts, *others, moves, np.full((samples, 1), duration)])
        for _ in range(EVALUATIONS):
            results = self._evaluate(arguments)
            if not np.isfinite(results).all():
                return None
            moves = results[:, : 2 * n]
            holds = results[:, -1]
            if holds.all():
                return results[:, 2 * n : -1].reshape(samples, 2, n).swapaxes(0, 1)
            arguments[:, -1 - 2 * n : -1] = moves
        return None

    def _guessed(
        self,
        low: Symbol,
        high: Symbol,
        others_low: Symbol,
        others_high: Symbol,
        fall: Symbol,
        rise: Symbol,
        duration: Symbol,
    ) -> Symbol:
        """Return the next `fall` and `rise` of each state, its rates, and 1 if those are proved."""

        def rate(index: int, least: Symbol, most: Symbol) -> Symbol:
            least = column([least, others_low])
            most = column([most, others_high])
            return self._rates_of[index]((most + least) / 2, (most - least) / 2)

        for _ in range(GUESSES):
            floor = low - WIDENING * fall
            ceiling = high + WIDENING * rise
            falls = []
            rises = []
            for index in range(self._n):
                below_start = casadi.SX(ceiling)
                below_start[index] = low[index]
                above_start = casadi.SX(floor)
                above_start[index] = high[index]
                falls.append(_positive_part(-duration * rate(index, floor, below_start)[0]))
                rises.append(_positive_part(duration * rate(index, above_start, ceiling)[1]))
            overshoot = column([column(falls) - WIDENING * fall, column(rises) - WIDENING * rise])
            fall = column(falls)
            rise = column(rises)
        rates = casadi.horzcat(*(rate(index, low - fall, high + rise) for index in range(self._n)))
        holds = casadi.mmax(overshoot) <= 0
        return column([fall, rise, rates[0, :].T, rates[1, :].T, holds])

    def _rate_functions(self) -> list[casadi.Function]:
        """Return for each state the function from a box of (s, a, p) to its rate's two bounds.

        The box is given by its centre and its radii. Each disturbance is anywhere in its range, and
        each switching term anywhere within ±1.
        """
        equations = self._equations
        switches = equations.switches
        right_side = equations.right_side if switches is None else switches.right_side
        s, a, d, p, *values = symbols(*map(right_side.nnz_in, range(right_side.n_in())))
        given = column([s, a, p])
        bounded = column([d, *values])
        half_widths = np.ones(bounded.numel())
        half_widths[: d.numel()] = equations.half_widths
        point = column([given, bounded])
        (radii,) = symbols(point.numel())
        centre, own_radii = symbols(given.numel(), given.numel())
        functions = []
        for entry in casadi.vertsplit(casadi.densify(right_side(s, a, d, p, *values))):
            # The last two fields of an enclosure are its least and its greatest value.
            bounds = enclose(normalised(entry, point), point, radii)[2:]
            anywhere = casadi.Function("rate", [point, radii], [bounds])
            found = anywhere(column([centre, *0 * half_widths]), column([own_radii, *half_widths]))
            functions.append(casadi.Function("rate", [centre, own_radii], [found]))
        return functions


def _positive_part(value: Symbol) -> Symbol:
    """Return max(value, 0), but keep a NaN, which `fmax` would drop."""
    return (value + casadi.fabs(value)) / 2
