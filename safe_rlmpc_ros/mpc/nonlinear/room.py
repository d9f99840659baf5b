"""Whether a verifier's tubes leave the plant room to rest, and when a margin may stand in."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.design import Design
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier

UNBOUNDED = "no feedback was found that keeps the tube bounded, so no safe plan exists."
# Narrower ranges need fewer cells. Up to this share of the first count goes into finer ones, for as
# long as each cut leaves the tubes no more than the second share of their size.
SPARE_CELLS = 0.5
WORTH_A_CUT = 0.9


class Room:
    """One verifier's lasting tubes at the design's steady states, against the file's limits."""

    def __init__(self, verifier: Verifier, design: Design) -> None:
        self.verifier = verifier
        self._design = design
        self._ranges = np.subtract(*verifier.dynamics.outer_bounds)

    @cached_property
    def tube(self) -> Extent | None:
        """The tubes, with one stage for each steady state."""
        return self.verifier.at_rest(self._design.points, self._design.gains)

    @cached_property
    def shares(self) -> Array:
        """The share of each limit's range that each tube takes, shape (points, nz + ng).

        It is infinite where there is no tube.
        """
        if self.tube is None:
            return np.full((len(self._design.points), len(self._ranges)), np.inf)
        widths = np.subtract(*self.tube.boxes)
        return np.where(self.tube.is_bounded[:, None], widths / self._ranges, np.inf)

    @property
    def size(self) -> float:
        """The largest share of a limit's range that a tube takes, up to 1, on average."""
        return float(np.minimum(self.shares.max(axis=1), 1.0).mean())

    @property
    def fits_start_and_target(self) -> Array:
        """Whether the tube is narrower than every limit's range, near each of those two."""
        return np.asarray((self.shares[:2] < 1).all(axis=1))

    @cached_property
    def lack(self) -> str | None:
        """Why the plant cannot be held safely at any of the steady states, if that is so."""
        dynamics = self.verifier.dynamics
        if self.tube is None or not self.tube.is_bounded.any():
            return UNBOUNDED
        best = int(self.shares.max(axis=1).argmin())
        row = int(self.shares[best].argmax())
        if self.shares[best, row] >= 1:
            whole = self._ranges[row] * dynamics.sizes[row]
            return (
                f"the tube needs {self.shares[best, row] * whole:.3g} of {dynamics.names[row]}'s "
                f"range of {whole:.3g}, so no safe plan exists."
            )
        # The tail of a whole plan is a little larger, and it is that one which must be bounded.
        plan = Plan.holding(self._design.points[best], self._design.gains[best], dynamics.stages)
        plan = self.verifier.ending.closed(plan, 0)
        x = plan.points[0, : dynamics.nx]
        constraints = Constraints.outer(dynamics)
        tubes = (each.tube(x, plan, constraints) for each in self.verifier.refinements)
        return None if any(tubes) else UNBOUNDED


def roomiest(
    dynamics: Dynamics,
    design: Design,
    cells: Cells,
    noise: Array,
    verifier_type: Callable[..., Verifier] = Verifier,
) -> Room:
    """Return the `most_rigorous` room for `cells`, or for finer ones if few are needed.

    The design's cells are as wide as a plant at rest can bear. In motion their tubes are near to
    having no bound, which makes the plant slow and keeps it far from its limits.
    """
    room = most_rigorous(dynamics, design, cells, noise, verifier_type)
    while 2 * len(cells.radii) <= SPARE_CELLS * design.counts.prod():
        halves = cells.halved(dynamics, 1)
        if halves is cells:
            break
        finer = most_rigorous(dynamics, design, halves, noise, verifier_type)
        if not finer.size < WORTH_A_CUT * room.size:
            break
        cells = halves
        room = finer
    return room


def most_rigorous(
    dynamics: Dynamics,
    design: Design,
    cells: Cells,
    noise: Array,
    verifier_type: Callable[..., Verifier] = Verifier,
) -> Room:
    """Return the verifier to use, with its room. The arguments are those of `Verifier`.

    It allows a margin only if no proved tube holds the plant anywhere, or if only a margin holds it
    at the file's start or target. Otherwise a plan that cannot be proved is refused, since what
    defeats the proof, such as a narrow peak, is just what sampling misses.
    """
    by_proof = Room(verifier_type(dynamics, cells, noise), design)
    if dynamics.problem.safety.require_proof:
        return by_proof
    with_margin = Room(verifier_type(dynamics, cells, noise, allows_margin=True), design)
    is_unproved = ~by_proof.fits_start_and_target
    needs_margin = is_unproved.any() and (with_margin.fits_start_and_target & is_unproved).any()
    return with_margin if needs_margin or by_proof.lack else by_proof
