"""Branch and bound on the unknowns. A cell is dropped or cut only by a proof."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.system import BoundedSystem
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.transitions import (
    Boxes,
    Transitions,
    middle_and_radius,
)

# Boxes are shrunk again, at most so often, while their widths fall to this share.
ROUNDS = 8
PROGRESS = 0.7
# Beyond this `Transitions.coarseness`, a cell is cut in two without a linear program.
COARSE = 1.0
# So many slices take as long as the rest of a round of least squares.
SLICES_A_ROUND = 10
# Covers rounding, as a bound passes from ξ to scales.
MARGIN = 1e-13
# The direction away from a box at its lower and at its upper end.
OUTWARDS = np.array([[-1.0], [1.0]])


@dataclass(eq=False)
class _Cell:
    """Boxes, and what has been done with them.

    Attributes:
        system: `None` until least squares have shrunk them.
        basis: The ranges of the unknowns that `system` was made for, which hold those of `boxes`.
        slices: Into how many each unknown was cut, to make `system`.
        solved: The sides, as (end, unknown), whose linear program has been solved.
    """

    boxes: Boxes
    system: BoundedSystem | None = None
    basis: Array = field(default_factory=lambda: np.zeros((2, 0)))
    slices: Array = field(default_factory=lambda: np.zeros(0))
    coarseness: float = np.inf
    solved: set[tuple[int, int]] = field(default_factory=set)


class Search:
    """Moves the ends of the ranges inwards as far as it can prove. All is in scales.

    Args:
        transitions: The data.
        goals: Where each end should get to, shape (2, unknowns).
        leeway: How far short of its goal an end may stay, shape (unknowns,).
        effort: How many systems and linear programs it may take. A count, unlike a time, gives
            the same result on any machine.
        fine: The `Transitions.coarseness` below which no cell is cut in two.
    """

    def __init__(
        self, transitions: Transitions, goals: Array, leeway: Array, effort: int, fine: float
    ) -> None:
        self._transitions = transitions
        self._far_enough = goals * OUTWARDS + leeway
        self._effort_left = effort
        self._fine = fine

    def ranges(self, first: Boxes) -> Array | None:
        """Return ranges that hold every p which explains the samples, or `None` if no p does."""
        cells = [_Cell(first)]
        is_open = np.ones(first.unknowns.shape, dtype=bool)
        while cells:
            reaches = np.array([cell.boxes.unknowns for cell in cells]) * OUTWARDS
            furthest = reaches.max(axis=0)
            gaps = is_open * (furthest - self._far_enough) / (furthest.sum(axis=0) + MARGIN)
            if not gaps.max() > 0 or self._effort_left <= 0:
                return furthest * OUTWARDS
            end, unknown = divmod(int(gaps.argmax()), gaps.shape[1])
            index = int(reaches[:, end, unknown].argmax())
            cell = cells[index]
            if cell.system is None:
                cells[index : index + 1] = self._contracted(cell.boxes)
            elif (end, unknown) not in cell.solved and cell.coarseness <= COARSE:
                cells[index : index + 1] = self._shaved(cell, end, unknown)
            elif cell.coarseness >= self._fine:
                cells[index : index + 1] = self._halves(cell, unknown)
            else:
                is_open[end, unknown] = False
        return None

    def _contracted(self, boxes: Boxes) -> list[_Cell]:
        """Return the cell for some boxes after rounds of least squares, or none if it is empty."""
        for _ in range(ROUNDS):
            basis = boxes
            slices = self._transitions.slices(basis)
            self._effort_left -= 1 + int(slices.prod()) // SLICES_A_ROUND
            system = self._transitions.system(basis, slices)
            boxes, share = _shrunk(system, basis, self._transitions)
            if boxes.is_empty:
                return []
            if share > PROGRESS:
                break
        coarseness = self._transitions.coarseness(basis, slices)
        return [_Cell(boxes, system, basis.unknowns, slices, coarseness)]

    def _shaved(self, cell: _Cell, end: int, unknown: int) -> list[_Cell]:
        """Return what a linear program leaves of a cell on one side."""
        assert cell.system is not None
        self._effort_left -= 2
        sign = OUTWARDS[end, 0]
        middle, radius = middle_and_radius(cell.basis[:, unknown])
        reach = sign * middle + cell.system.greatest(unknown, sign) * radius + MARGIN
        unknowns = cell.boxes.unknowns.copy()
        unknowns[end, unknown] = sign * min(reach, sign * unknowns[end, unknown])
        cell.boxes = replace(cell.boxes, unknowns=unknowns)
        cell.solved.add((end, unknown))
        if cell.boxes.is_empty:
            return []
        # Smaller boxes give a smaller N, and so the program is worth solving again.
        has_halved = unknowns[1, unknown] - unknowns[0, unknown] < radius
        return [_Cell(cell.boxes) if has_halved and cell.coarseness >= self._fine else cell]

    def _halves(self, cell: _Cell, wanted: int) -> list[_Cell]:
        """Cut a cell across the unknown that makes N coarsest, with a preference for `wanted`."""
        transitions = self._transitions
        boxes = cell.boxes
        middle, radius = middle_and_radius(boxes.unknowns)
        now = transitions.coarseness(boxes, cell.slices)
        gains = np.full(len(middle), -np.inf)
        for index in np.flatnonzero(~transitions.dynamics.equations.changes & (radius > 0)):
            halved = radius * np.where(np.arange(len(middle)) == index, 0.5, 1.0)
            narrower = replace(boxes, unknowns=middle + OUTWARDS * halved)
            gains[index] = max(now - transitions.coarseness(narrower, cell.slices), 0.0)
        gains[wanted] *= 2
        # Where N has no bound in either half, the widths decide. A lag is seldom the cause.
        ties = 1e-6 * radius
        ties[-1] *= 0.01 if transitions.samples.has_motors else 1.0
        across = int((gains + ties).argmax())
        cells = []
        for end in range(2):
            unknowns = boxes.unknowns.copy()
            unknowns[end, across] = middle[across]
            cells.append(_Cell(replace(boxes, unknowns=unknowns)))
        return cells


def _shrunk(system: BoundedSystem, boxes: Boxes, transitions: Transitions) -> tuple[Boxes, float]:
    """Return what least squares leave of some boxes, and roughly what share of their widths."""
    count = boxes.unknowns.shape[1]
    flat = np.hstack([boxes.unknowns, boxes.states.reshape(2, -1)])
    entries = unmeasured_entries(transitions)
    middle, radius = middle_and_radius(flat[:, entries])
    centre, half = system.least_squares_bounds(entries)
    flat[0, entries] = np.maximum(middle + (centre - half) * radius - MARGIN, flat[0, entries])
    flat[1, entries] = np.minimum(middle + (centre + half) * radius + MARGIN, flat[1, entries])
    shares = (flat[1, entries] - flat[0, entries] + MARGIN) / (2 * radius + MARGIN)
    share = min(shares[:count].min(initial=1.0), shares.mean())
    return Boxes(flat[:, count:].reshape(boxes.states.shape), flat[:, :count]), float(share)


def unmeasured_entries(transitions: Transitions) -> Array:
    """Return the entries of ξ that are unknowns, or states that no sensor gives."""
    is_hidden = np.ones(transitions.samples.guesses.shape, dtype=bool)
    is_hidden[:, transitions.samples.problem.sensed_indices] = False
    return np.flatnonzero(np.append(np.ones(transitions.dynamics.n_unknowns), is_hidden))
