"""One sample of the equations, in a form that a filter can evaluate at any estimate."""

from collections.abc import Callable
from functools import partial

import casadi
import numpy as np
from scipy.ndimage import maximum_filter1d

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.prediction import Uncertainties
from safe_rlmpc_ros.problem.equations.integration import Region
from safe_rlmpc_ros.problem.equations.lag import exact_shares
from safe_rlmpc_ros.problem.equations.lagged import LaggedEquations
from safe_rlmpc_ros.problem.equations.model import Equations, runge_kutta
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, column, symbols

STEPS = (1, 2, 4, 8, 16, 32, 64)  # the numbers of Runge-Kutta steps in a sample that are tried
SIGN_GAIN = 1e30  # the factor on the argument of a sign in `Switches.arguments`
SWEEPS = 3  # of Gauss-Seidel, over signs that act on one another
NEAR_ZERO = 0.08  # a switch is near its zero within this share of its argument's usual size
PROBES = 2000  # points at which the equations' domain is probed


class Motion(Uncertainties):
    """F(s, a, z), where z is the disturbances and then the unknowns.

    Args:
        equations: The model.
        region: Where the plant works.

    Attributes:
        own: How many first states are the file's. The others are lagging motors.
    """

    def __init__(self, equations: Equations, region: Region) -> None:
        super().__init__(equations)
        self.region = region
        self.own = region.states
        if isinstance(equations, LaggedEquations):
            self.own = equations.driven.right_side.nnz_in(0)
        self._domain = self._finite_box()
        self._functions: dict[int, Batched] = {}

    def step(self, steps: int) -> Batched:
        """Return the function from (s, a, z) to the next state, in `steps` Runge-Kutta steps."""
        if steps not in self._functions:
            substep = self._substep(steps)
            state, action, z = substep.mx_in()
            end = state
            for _ in range(steps if self.equations.duration else 1):
                end = substep(end, action, z)
            self._functions[steps] = Batched(casadi.Function("step", [state, action, z], [end]))
        return self._functions[steps]

    def enough_steps(self, states: Array, actions: Array, z: Array, tolerance: float) -> int:
        """Return the fewest steps whose rms error is within `tolerance` of each state's change."""
        if not self.equations.duration:
            return 1
        exact = self.step(2 * STEPS[-1])(states, actions, z)[0]
        is_finite = np.isfinite(exact).all(axis=1)
        with np.errstate(all="ignore"):
            change = np.linalg.norm((exact - states)[is_finite], axis=0)
            for steps in STEPS:
                errors = (self.step(steps)(states, actions, z)[0] - exact)[is_finite]
                if (np.linalg.norm(errors, axis=0) <= tolerance * change + 1e-12).all():
                    break
        return steps

    def nearness(self, states: Array, actions: Array) -> Array:
        """Return how near each of N successive samples is to the zero of a switch, from 0 to 1."""
        switches = self.equations.switches
        if switches is None:
            return np.zeros(len(states))
        y = np.nan_to_num(switches.arguments(states, actions)[0] ** 2)
        # Weighted by itself, so that a long rest does not make the usual size smaller.
        usual = (y**2).sum(axis=0) / np.maximum(y.sum(axis=0), 1e-100)
        nearness = np.exp(-y / np.maximum(2 * NEAR_ZERO**2 * usual, 1e-100))
        return maximum_filter1d(nearness.max(axis=1), 3)

    def _finite_box(self) -> tuple[Array, Array] | None:
        """Return a box of states in which the equations are finite, or None if they always are."""
        region = self.region
        n = region.states
        shares = np.random.default_rng(0).uniform(-1, 1, (PROBES, len(region.lower)))
        shares[PROBES // 2 :, :n] *= 4  # half of the probes go well beyond the limits
        points = region.box[0] + (1 + shares) * region.half_range
        d, p = np.split(self.given, [self._disturbances])
        slopes = Batched(self.equations.right_side)(points[:, :n], points[:, n:], d, p)[0]
        is_finite = np.isfinite(slopes).all(axis=1)
        if is_finite.all() or not is_finite.any():
            return None
        return points[is_finite, :n].min(axis=0), points[is_finite, :n].max(axis=0)

    def _guarded(self, right_side: Callable[[Symbol], Symbol], state: Symbol) -> Symbol:
        """Evaluate the right side, also at a stray estimate, such as below an empty tank."""
        value = right_side(state)
        if self._domain is None:
            return value
        nearest = right_side(casadi.fmin(casadi.fmax(state, self._domain[0]), self._domain[1]))
        at_rest = 0 * state if self.equations.duration else state
        fallback = casadi.if_else(casadi.fabs(nearest) < np.inf, nearest, at_rest)
        return casadi.if_else(casadi.fabs(value) < np.inf, value, fallback)

    def _substep(self, steps: int) -> casadi.Function:
        equations = self.equations
        s, a, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))

        def plain(state: Symbol) -> Symbol:
            return equations.right_side(state, a, d, p)

        if equations.duration is None:
            end = self._guarded(plain, s)
        else:
            h = equations.duration / steps
            right_side = self._with_mean_signs([s, a, d, p], h) or plain
            slope = partial(self._guarded, right_side)
            if isinstance(equations, LaggedEquations):
                end = equations.step_with(slope, s, a, exact_shares(p[-1], h), h)
            else:
                end = runge_kutta(lambda state, _: slope(state), s, h, 1)
        return Batched.of([s, a, column([d, p])], [end]).function

    def _with_mean_signs(
        self, arguments: list[Symbol], h: float
    ) -> Callable[[Symbol], Symbol] | None:
        """Return the right side with each sign held at its mean over a step of `h` seconds.

        Runge-Kutta steps across a sign chatter, so that a body at rest creeps. With the mean it
        sticks, and the step is continuous in the state and the unknowns. None if there is no sign.
        """
        switches = self.equations.switches
        if switches is None:
            return None
        sizes = np.abs(self.region.values(switches.arguments))
        is_sign = (sizes > np.sqrt(SIGN_GAIN)).any(axis=0)
        if not is_sign.any():
            return None
        s, a, d, p = arguments
        signs = np.flatnonzero(is_sign).tolist()

        def right_side(state: Symbol, held: Symbol) -> Symbol:
            values = casadi.tanh(switches.arguments.function(state, a))
            values[signs] = held
            return switches.right_side(state, a, d, p, values)

        y = switches.arguments.function(s, a)[signs] / SIGN_GAIN
        free: Symbol = casadi.SX.sym("signs", len(signs))
        rate: Symbol = casadi.jtimes(y, s, self._guarded(lambda state: right_side(state, free), s))
        tangent: Symbol = [rate, casadi.jacobian(rate, free)]
        rate, coupling = (casadi.substitute(each, free, casadi.sign(y)) for each in tangent)
        means = _mean_signs(y, rate, coupling, h)
        return lambda state: right_side(state, means)


def _mean_signs(y: Symbol, rate: Symbol, coupling: Symbol, h: float) -> Symbol:
    """Return the mean of sign(y) over h seconds, if dy/dt = rate + coupling (signs - sign(y))."""
    first: Symbol = casadi.sign(y)
    means = casadi.SX(first)
    for _ in range(SWEEPS if y.numel() > 1 else 1):
        for i in range(y.numel()):
            own = coupling[i, i]
            unsigned = rate[i] + coupling[i, :] @ (means - first) - own * means[i]
            approach = -h * first[i] * (unsigned + own * first[i])
            # The share of the step that passes before y is zero.
            distance = casadi.fabs(y[i])
            share = distance / casadi.fmax(casadi.fmax(approach, distance), 1e-100)
            # From then on the sign takes the value that keeps y at zero, as far as ±1 allows.
            holding = unsigned / casadi.fmax(-own, 1e-100)
            after = casadi.fmin(casadi.fmax(holding, -1), 1)
            means[i] = share * first[i] + (1 - share) * after
    return means
