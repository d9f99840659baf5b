"""A bank of set-valued observers, one for each cell of the unknowns. All is in scales.

If the unknowns are in a cell, at its centre plus its radii times δp, then the true state is

    s = c + P δp + Z ξ,   with each entry of δp and of ξ within ±1

A step maps this zonotope through the equations' tangent, and adds a rigorous bound on the rest. A
measurement y = C s + v then gives s = s + L (y - C s - v), which is true for any gain L.

A cell whose zonotope cannot explain a measurement is proved not to hold the unknowns, and leaves
the bank. The true state is in the zonotope of one of the others. A cell is cut in two where its
width loosens the bound on the rest.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import ROUNDING
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors

# When Z has more than the first number of columns for each state, all but the second are joined.
MOST_COLUMNS = 12
KEPT_COLUMNS = 5
# A measurement may be this far outside a bound, which is only rounding.
TOLERANCE = 1e-9
# A bound beyond this is as good as none, and would lose the measurements in rounding.
HUGE = 1e4
# One below this is not worth waiting for to shrink.
NEGLIGIBLE = 0.03
# Cells are cut while there is room for both halves, and a step's errors would fall by this share
# in a cell that was so many times narrower. One cut alone may leave them without any bound.
MOST_CELLS = 32
WORTH_A_CUT = 0.2
LOOKAHEAD = 16
# That is tried every so many steps.
CUTTING_PERIOD = 4
# A hidden state explains a sensor's excess if it makes up this share of it within a step.
EXPLAINED_SHARE = 0.1


class Bank:
    """Call `predict` and `correct` in turn.

    Args:
        sensors: What is measured.
        ranges: The least and the greatest p, shape (2, unknowns).
        box: The greatest and the least values that s can have at first, shape (2, n).
    """

    def __init__(self, sensors: Sensors, ranges: Array, box: Array) -> None:
        self._sensors = sensors
        low, high = ranges[:, None]
        self._cells = Cells((high + low) / 2, (high - low) / 2)
        most, least = box
        self._centres = (most + least)[None] / 2
        first_columns = np.diag((most - least) / 2)[None]
        # P, and then Z.
        self._columns = np.pad(first_columns, ((0, 0), (0, 0), (ranges.shape[1], 0)))
        # What is left in the zonotopes of not knowing the start. It bounds nothing.
        self._doubt = first_columns[..., sensors.hidden]
        self._steps = 0
        # Each cell's slope in s, in the last step.
        self._transitions = np.zeros(first_columns.shape)

    @property
    def box(self) -> Array:
        """The greatest and the least values that s can have now, shape (2, n)."""
        radii = self._radii()
        most = (self._centres + radii).max(axis=0)
        least = (self._centres - radii).min(axis=0)
        return np.array([most, least])

    @property
    def is_finite(self) -> bool:
        """Whether the zonotopes still say anything."""
        return bool(np.isfinite(self._centres).all() and self._radii().max() < HUGE)

    @property
    def share_of_start(self) -> float:
        """The largest share of a state's bound that is due to not knowing the start."""
        return float((np.abs(self._doubt).sum(axis=2) / (self._radii() + NEGLIGIBLE)).max())

    def predict(self, action: Array, action_radii: Array, noise: Array) -> None:
        """Move on by one sample.

        Args:
            action: The input that acts in it, shape (m,).
            action_radii: How far the true one may be from that.
            noise: The half-widths of a box around W, shape (n,).
        """
        dynamics = self._sensors.dynamics
        n = dynamics.n
        own = dynamics.own
        unknowns = np.s_[own + dynamics.nd :]
        v, radii = self._arguments(action, action_radii)
        may_cut = self._steps % CUTTING_PERIOD == 0
        self._steps += 1
        while may_cut and self._cut_if_it_pays(v, radii, noise):
            v, radii = self._arguments(action, action_radii)

        y, slope = dynamics.tangent(v)
        beyond_tangent = dynamics.enclosure(v, radii).nonlinear[:, :n]
        A = slope[:, :n, :n]
        pushes = slope[:, :n] * radii[:, None]
        of_unknowns = pushes[..., unknowns]
        changes = dynamics.equations.changes
        carried = A @ self._columns
        # A constant's δp is the same at each step, so its effects add up in the same column.
        carried[..., : dynamics.n_unknowns] += of_unknowns * ~changes
        of_inputs = pushes[..., n:own] if action_radii.any() else pushes[..., :0]
        fresh = [
            of_inputs,
            pushes[..., own : own + dynamics.nd],
            of_unknowns[..., changes],
            (noise + beyond_tangent + ROUNDING)[..., None] * np.eye(n),
        ]
        self._centres = y[:, :n]
        self._transitions = A
        self._columns = np.concatenate([carried, *fresh], axis=2)
        self._doubt = np.concatenate([A @ self._doubt, of_inputs], axis=2)
        if self._columns.shape[2] > MOST_COLUMNS * n and self.is_finite:
            self._reduce()

    def correct(self, measured: Array) -> Array:
        """Take in a measurement, and return zeros of shape (n,) if some cell explains it.

        Otherwise the bank is of no more use. The result is then a guess at how far the state is
        outside the zonotope that comes nearest.
        """
        sensors = self._sensors
        innovations = measured - self._centres[:, sensors.indices]
        reach = np.abs(self._columns[:, sensors.indices]).sum(axis=2)
        # C s - C c is within both the sensor's bound of the innovation, and the zonotope's reach.
        most = np.minimum(innovations + sensors.bounds, reach)
        least = np.maximum(innovations - sensors.bounds, -reach)
        gaps = least - most
        is_possible = (gaps <= TOLERANCE).all(axis=1)
        if not is_possible.any():
            best = (gaps / (reach + sensors.bounds)).max(axis=1).argmin()
            excess = np.sign(innovations[best]) * np.maximum(gaps[best], 0.0)
            return self._blamed(best, excess)
        if not is_possible.all():
            self._keep(is_possible)
        middle = (most + least)[is_possible] / 2
        errors = np.abs(gaps[is_possible]) / 2 + ROUNDING

        gains = self._gains(errors)
        self._centres = self._centres + (gains @ middle[..., None])[..., 0]
        corrected = self._columns - gains @ self._columns[:, sensors.indices]
        self._columns = np.concatenate([corrected, gains * errors[:, None]], axis=2)
        self._doubt = self._doubt - gains @ self._doubt[:, sensors.indices]
        return np.zeros(sensors.dynamics.n)

    def restrict(self, ranges: Array) -> bool:
        """Leave out each p that is beyond `ranges`. If that is all, change nothing and say so."""
        cells = self._cells
        low = np.maximum(cells.centres - cells.radii, ranges[0])
        high = np.minimum(cells.centres + cells.radii, ranges[1])
        is_left = (low <= high + ROUNDING).all(axis=1)
        if not is_left.any():
            return False
        self._keep(is_left)
        self._narrow(Cells((high + low)[is_left] / 2, np.abs(high - low)[is_left] / 2))
        return True

    def _blamed(self, cell: int, excess: Array) -> Array:
        """Return an error of the state, shape (n,), that would give the sensors this excess.

        A hidden speed takes the blame where it can, since an error of the position that W allows
        at every step is far more harmful.
        """
        sensors = self._sensors
        errors = np.tile(sensors.bounds + ROUNDING, (len(self._centres), 1))
        shift = self._gains(errors)[cell] @ excess
        shift[len(shift) - sensors.motors :] = 0.0
        shift[sensors.indices] = 0.0
        of_hidden = self._transitions[cell, sensors.indices] @ shift
        is_explained = of_hidden * excess > EXPLAINED_SHARE * excess**2
        shift[sensors.indices] = np.where(is_explained, 0.0, excess)
        return shift

    def _arguments(self, action: Array, action_radii: Array) -> tuple[Array, Array]:
        """Return the middle and the half-widths of a box around each cell's v."""
        dynamics = self._sensors.dynamics
        n = dynamics.n
        own = dynamics.own
        unknowns = np.s_[own + dynamics.nd :]
        # Only the acting one of the commands moves the plant, so it can stand for them all.
        commands = (own - n) // dynamics.m
        v = np.zeros((len(self._centres), own + dynamics.nd + dynamics.n_unknowns))
        v[:, :n] = self._centres
        v[:, n:own] = np.tile(action, commands)
        v[:, unknowns] = self._cells.centres
        radii = np.ones(v.shape)
        radii[:, :n] = self._radii()
        radii[:, n:own] = np.tile(action_radii, commands)
        radii[:, unknowns] = self._cells.radii
        return v, radii

    def _cut_if_it_pays(self, v: Array, radii: Array, noise: Array) -> bool:
        """Cut each cell along the unknown that helps the widest one most, and say whether so."""
        dynamics = self._sensors.dynamics
        constants = np.flatnonzero(~dynamics.equations.changes)
        if 2 * len(v) > MOST_CELLS or not len(constants):
            return False
        n = dynamics.n
        first_unknown = dynamics.own + dynamics.nd
        widest = self._cells.radii.sum(axis=1).argmax()
        # The last try is the cell as it is.
        tries = np.tile(radii[widest], (len(constants) + 1, 1))
        tries[np.arange(len(constants)), first_unknown + constants] /= LOOKAHEAD
        rests = dynamics.enclosure(np.tile(v[widest], (len(tries), 1)), tries).nonlinear[:, :n]
        _, slope = dynamics.tangent(v[widest])
        disturbed = np.abs(slope[:n, dynamics.own : first_unknown]).sum()
        errors = rests.sum(axis=1) + disturbed + noise.sum() + self._sensors.bounds.sum()
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        best = int(errors[:-1].argmin())
        if not errors[best] < (1 - WORTH_A_CUT) * errors[-1]:
            return False
        cells = self._cells
        half = cells.radii * (np.arange(dynamics.n_unknowns) == constants[best]) / 2
        centres = np.vstack([cells.centres - half, cells.centres + half])
        self._keep(np.tile(np.arange(len(v)), 2))
        self._narrow(Cells(centres, np.tile(cells.radii - half, (2, 1))))
        return True

    def _narrow(self, parts: Cells) -> None:
        """Put a part of each cell in its place. The zonotope's old δp is linear in the new one."""
        cells = self._cells
        units = np.where(cells.radii > 0, cells.radii, 1.0)
        persistent = self._columns[..., : units.shape[1]]
        offsets = (parts.centres - cells.centres) / units
        self._centres = self._centres + (persistent @ offsets[..., None])[..., 0]
        persistent *= (parts.radii / units)[:, None]
        self._cells = parts

    def _radii(self) -> Array:
        return np.abs(self._columns).sum(axis=2)

    def _keep(self, chosen: Array) -> None:
        self._cells = Cells(self._cells.centres[chosen], self._cells.radii[chosen])
        self._centres = self._centres[chosen]
        self._columns = self._columns[chosen]
        self._doubt = self._doubt[chosen]

    def _gains(self, errors: Array) -> Array:
        """Return L, shape (cells, n, sensors), for sensors with these errors, (cells, sensors).

        It is a Kalman gain, in which each column counts by its length and not by the square of
        that, since worst cases add up.
        """
        indices = self._sensors.indices
        sizes = self._radii()[..., None]
        lengths = np.linalg.norm(self._columns / sizes, axis=1) + ROUNDING
        weighted = self._columns[:, indices] / lengths[:, None]
        cross = weighted @ self._columns.swapaxes(1, 2)
        own_doubt = errors * sizes[:, indices, 0]
        doubt = cross[..., indices] + own_doubt[..., None] * np.eye(len(indices))
        return np.linalg.solve(doubt, cross).swapaxes(1, 2)

    def _reduce(self) -> None:
        """Replace the short columns of Z by a box that holds them, along their principal axes."""
        dynamics = self._sensors.dynamics
        sizes = self._radii()[..., None]
        fresh = self._columns[..., dynamics.n_unknowns :] / sizes
        order = np.argsort(np.linalg.norm(fresh, axis=1), axis=1)
        fresh = np.take_along_axis(fresh, order[:, None], axis=2)
        short, long = np.split(fresh, [-KEPT_COLUMNS * dynamics.n], axis=2)
        _, axes = np.linalg.eigh(short @ short.swapaxes(1, 2))
        half_widths = np.abs(axes.swapaxes(1, 2) @ short).sum(axis=2)
        joined = np.concatenate([long, axes * half_widths[:, None]], axis=2)
        persistent = self._columns[..., : dynamics.n_unknowns]
        self._columns = np.concatenate([persistent, sizes * joined], axis=2)
