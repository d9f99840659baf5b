"""The narrower limits for one tube: the verifier's check, and the planner's rows.

They tighten as the file's do, at each stage and for all later time. A signal that the file leaves
open has no row in the MPC, so these rows are separate from the MPC's own.
"""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.tightening import CLEARANCE
from safe_rlmpc_ros.mpc.tube.scene.outputs import Outputs
from safe_rlmpc_ros.mpc.tube.tracking.cuts import Cuts
from safe_rlmpc_ros.scene.scene import Scene

# In scales, for each stage ahead: how much more the planner asks for than the verifier. It covers
# the solver's tolerance, so that a plan is still verified a sample later.
ROUNDING_MARGIN = 2e-8
# Past the horizon, the gap between the stages that get rows grows by this share of the time since.
THINNING = 0.05
# Where the tube does not fit a limit, the nominal plan may use this share of the room.
NOMINAL_SHARE = 0.5
# A plant that stays outside a limit gets this many widths of the tube to do so in.
STAYING_WIDTHS = 1.1


class SignalTube:
    """The tube around some states and inputs, given by their indices into (s, a).

    Attributes:
        columns: Their indices into (x, u).
        scale: Their typical sizes.
        outputs: Their values along a plan.
        is_input: Whether each is an input.
        is_place: Whether each differs between steady states, as a position does.
        clearance: What a steady state leaves free beyond the tube, shape (2, signals).
        planned_stages: The stages that get rows.
        margins: How much more the planner asks for than the verifier, shape (stages, 2, signals).
    """

    def __init__(self, tube: CondensedRows, signals: tuple[int, ...]) -> None:
        system = tube.system
        indices = np.array(signals)
        self.is_input = indices >= system.measured
        self.columns = np.where(self.is_input, indices - system.measured + system.nx, indices)
        self.scale = system.scale[self.columns]
        moves = np.linalg.norm(system.steady_basis[self.columns], axis=1)
        self.is_place = moves > 1e-8 * self.scale
        self.outputs = Outputs(tube, np.eye(system.nx + system.nu)[self.columns])
        self.clearance = CLEARANCE * self.scale + 0.01 * np.abs(self.outputs.width)
        self.planned_stages = self.outputs.thinned(0, THINNING)
        stages = np.arange(self.outputs.stages)[:, None, None]
        # The tail gets more and more, for its stages without rows and for what the last one bounds.
        share = (stages - tube.horizon).clip(0) / (len(stages) - tube.horizon)
        self.margins = ROUNDING_MARGIN * (stages + 1) * self.scale + share * self.clearance / 2


class NarrowerLimits:
    """One sample's narrower limits, for plans from `state`. Sides have shape (2, signals).

    Args:
        tube: The tube around `scene.narrowed`.
        scene: The limits in force.
        outer: The problem file's.
        state: x.
        steady: Any steady state.

    Attributes:
        never: What `first_stages` gives for a limit that a plan does not keep even in the end.
        planned_sides: The bounds that plans are held to: the limits, but for `let_stay_outside`.
    """

    def __init__(
        self, tube: SignalTube, scene: Scene, outer: Scene, state: Array, steady: Array
    ) -> None:
        self._tube = tube
        self._state = state
        self.never = tube.outputs.stages
        signals = list(scene.narrowed)
        sides = np.array([scene.upper[signals], -scene.lower[signals]])
        # The MPC's own rows keep a side that is still the file's.
        is_narrower = sides < np.array([outer.upper[signals], -outer.lower[signals]])
        self._sides = np.where(is_narrower, sides, np.inf)

        # A limit that leaves the tube no room is kept by the nominal plan alone, as far as a
        # plant at rest can keep it. `are_kept` reports it all the same.
        width = np.abs(tube.outputs.width) + tube.clearance
        at_rest = steady[tube.columns]
        room_in_range = sides.sum(axis=0) * width / width.sum(axis=0)
        room = np.where(tube.is_place, room_in_range, sides - np.array([at_rest, -at_rest]))
        fits = room > width + tube.clearance
        spare = np.maximum(NOMINAL_SHARE * np.where(fits, 0.0, room), 3 * tube.clearance)
        most_back_off = np.where(fits, np.inf, room - spare)
        self._back_offs = np.minimum(tube.outputs.back_offs, most_back_off)
        self.planned_sides = self._sides

    def let_stay_outside(self, earlier: Array | None) -> None:
        """Ask of a plant that is outside a limit on its place only that it goes no further.

        Args:
            earlier: The last sample's `planned_sides`, if those were for the same limits.
        """
        tube = self._tube
        values = self._state[np.where(tube.is_input, 0, tube.columns)]
        present = np.array([values, -values])
        is_outside = (present > self._sides) & tube.is_place & ~tube.is_input
        allowed = present + STAYING_WIDTHS * (tube.outputs.width + tube.clearance)
        if earlier is not None:
            allowed = np.where(earlier > self._sides, np.minimum(allowed, earlier), allowed)
        self.planned_sides = np.where(is_outside, allowed, self._sides)

    def are_kept(self, plan: Solution) -> Array:
        """Say of each limit whether a plan's whole tube keeps it, from now on and for ever."""
        outputs = self._tube.outputs
        greatest = outputs.nominal(plan) + outputs.back_offs
        return (greatest - self._sides).max(axis=(0, 1)) <= 0

    def first_stages(self, plan: Solution) -> Array:
        """Return the stage from which a plan keeps each limit, as far as that can be asked."""
        return (self._is_broken(plan) * np.arange(1, self.never + 1)[:, None]).max(axis=0)

    def cuts(self, first_stages: Array, rejected: Solution | None = None) -> Cuts:
        """Return the rows that keep each limit from its first stage on.

        Of the tail's stages only some get rows. After a `rejected` plan, those that it broke do.
        """
        tube = self._tube
        if rejected is None:
            stages = np.union1d(tube.planned_stages, first_stages[first_stages < self.never])
        else:
            (stages,) = np.nonzero(self._is_broken(rejected).any(axis=1))
            stages = stages[:: len(stages) // len(tube.planned_stages) + 1]
        bounds = self.planned_sides - self._back_offs[stages] - tube.margins[stages]
        slopes, at_zero = tube.outputs.affine(self._state, stages, slice(None))
        is_used = stages[:, None] >= first_stages
        return Cuts(
            rows=(slopes / tube.scale[:, None])[is_used],
            lower=((-bounds[:, 1] - at_zero) / tube.scale)[is_used],
            upper=((bounds[:, 0] - at_zero) / tube.scale)[is_used],
        )

    def by_urgency(self) -> list[int]:
        """Return the limits in the order in which to meet them: inputs, motion, and then place."""
        tube = self._tube
        return np.argsort(np.where(tube.is_input, 0, 1 + tube.is_place), kind="stable").tolist()

    def nearest_places(self, steady: Array) -> tuple[Array, Array]:
        """Return the columns in which a steady state lacks room, and the nearest values with it."""
        tube = self._tube
        upper, lower = self.planned_sides - self._back_offs[-1] - tube.clearance
        values = steady[tube.columns]
        nearest = np.minimum(np.maximum(values, -lower), upper)
        lacks_room = (nearest != values) & tube.is_place
        return tube.columns[lacks_room], nearest[lacks_room]

    def _is_broken(self, plan: Solution) -> Array:
        """Say where a plan is past its `planned_sides`, shape (stages, signals)."""
        greatest = self._tube.outputs.nominal(plan) + self._back_offs
        return ~((greatest - self.planned_sides).max(axis=1) <= 0)
