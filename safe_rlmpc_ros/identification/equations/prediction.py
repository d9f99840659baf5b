"""One sample of the equations on rows of transitions, as a function of z = (d, p)."""

import copy

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.equations.model import Equations
from safe_rlmpc_ros.problem.equations.symbolic import Batched

STEPS = (1, 2, 4, 8, 16, 32)  # the numbers of Runge-Kutta steps in a sample that are tried
# The integration errors that are accepted, in units of the negligible residual.
FINE = 0.01  # the largest error of the residuals that are fitted
ROUGH = 10.0  # the rms error of the slopes, and of the search for a start


class Uncertainties:
    """The entries of z: the disturbances, and then the unknowns.

    Attributes:
        names: The name of each entry of z.
        low: The lower end of z's range in the problem file.
        high: The upper end of that range.
        width: The distance between the two.
        given: The z with no disturbance, and the problem file's values of the unknowns.
        fitted: The indices of the unknowns whose range is more than a point.
        constant: The indices in `fitted` of the unknowns that do not change over time.
        varying: The indices that may take a new value at each sample.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._disturbances = len(equations.disturbances)
        self.names = [*equations.disturbances, *(unknown.name for unknown in equations.unknowns)]
        self.low = np.append(-equations.half_widths, equations.low)
        self.high = np.append(equations.half_widths, equations.high)
        self.given = np.append(np.zeros(self._disturbances), equations.values)
        self.width = self.high - self.low
        varies = np.append(np.ones(self._disturbances, dtype=bool), equations.changes)
        self.fitted = self._disturbances + np.flatnonzero(equations.high > equations.low)
        self.constant = np.flatnonzero(~varies & (self.width > 0))
        self.varying = np.flatnonzero(varies & (self.width > 0))


class Predictor(Uncertainties):
    """F(s, a, z), where z is the disturbances and then the unknowns.

    A z has shape (size,), or (N, size) with a row for each of N transitions.

    Args:
        equations: The model.
        sample: Some transitions, on which to choose the fewest Runge-Kutta steps that will do.
        negligible: The size below which a residual counts as zero, shape (n,).
    """

    def __init__(self, equations: Equations, sample: Transitions, negligible: Array) -> None:
        super().__init__(equations)
        self._fine, self._rough = self._integrators(sample, negligible)
        self._slopes: dict[tuple[int, ...], Batched] = {}

    def for_search(self) -> "Predictor":
        """Return a quicker copy, whose residuals are only as exact as `rough`."""
        quicker = copy.copy(self)
        quicker._fine = self._rough
        return quicker

    def residuals(self, data: Transitions, z: Array) -> Array:
        """Return s+ - F(s, a, z), shape (N, n)."""
        return data.next_states - self._fine(*self._arguments(data, z))[0]

    def rough(self, data: Transitions, z: Array) -> Array:
        """Return F in fewer Runge-Kutta steps, shape (N, n): enough to compare two z."""
        return self._rough(*self._arguments(data, z))[0]

    def slopes(self, data: Transitions, z: Array, columns: Array) -> Array:
        """Return dF/dz[columns], with z in units of `width`. Shape (N, n, columns)."""
        key = tuple(columns.tolist())
        if key not in self._slopes:
            self._slopes[key] = self._derivative(key)
        flat = self._slopes[key](*self._arguments(data, z))[0]
        # The slope of a root at zero is not finite, and such a sample says nothing.
        flat[~np.isfinite(flat)] = 0.0
        return flat.reshape(len(data), -1, len(key)) * self.width[columns]

    def _arguments(self, data: Transitions, z: Array) -> list[Array]:
        """Return (s, a, d, p)."""
        d, p = np.split(z, [self._disturbances], axis=-1)
        return [data.states, data.actions, d, p]

    def _integrators(self, sample: Transitions, negligible: Array) -> tuple[Batched, Batched]:
        """Return the cheapest integrators that meet `FINE` and `ROUGH` on the sample."""
        equations = self.equations
        rough = None
        points = np.array([self.given, self.low, self.high])[np.arange(len(sample)) % 3]
        arguments = self._arguments(sample, points)
        exact = equations.advance(*arguments)[0]
        is_defined = np.isfinite(exact).all(axis=1)
        if not equations.duration or not is_defined.any():
            return equations.advance, equations.advance
        for steps in STEPS:
            integrator = equations.integrator(steps)
            with np.errstate(all="ignore"):
                errors = np.abs(integrator(*arguments)[0] - exact)[is_defined] / negligible
                if rough is None and (errors**2).mean(axis=0).max() < ROUGH**2:
                    rough = integrator
            if errors.max() < FINE:
                return integrator, rough or integrator
        return equations.advance, rough or equations.advance

    def _derivative(self, columns: tuple[int, ...]) -> Batched:
        step = self._rough.function
        s, a, d, p = (casadi.MX.sym(name, step.nnz_in(i)) for i, name in enumerate("sadp"))
        directions = casadi.sparsify(casadi.DM(np.eye(len(self.names))[:, columns]))
        slopes = casadi.jtimes(step(s, a, d, p), casadi.vertcat(d, p), casadi.MX(directions))
        return Batched(casadi.Function("slopes", [s, a, d, p], [casadi.densify(slopes).T]))
