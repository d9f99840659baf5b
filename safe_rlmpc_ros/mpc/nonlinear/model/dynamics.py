"""The equations and the limits as the planner and the verifier see them.

All is in units of each signal's scale, with each disturbance and each first range within ±1:

    z = (x, u)        the state, any past commands and the command
    v = (z', d, p)    what one step depends on. z' is (s, a), the first entries of z, or all of z
                      if rates are limited. The last of d stand for a late command
    y = (F, g)        the next s, and each limit that is more than a bound on one signal
"""

from collections.abc import Callable
from functools import cache, cached_property

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import CORNERS, SETTLING_STAGES
from safe_rlmpc_ros.mpc.nonlinear.enclosure.taylor import Enclosure
from safe_rlmpc_ros.mpc.nonlinear.model.derivatives import Derivatives
from safe_rlmpc_ros.mpc.nonlinear.model.switch_values import SwitchValues
from safe_rlmpc_ros.mpc.nonlinear.native.kernels import Kernels
from safe_rlmpc_ros.mpc.nonlinear.native.library import NotCompiledError
from safe_rlmpc_ros.mpc.nonlinear.native.model import Sizes
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, column, symbols
from safe_rlmpc_ros.problem.schema import Problem

# The design is judged at no more steady states than this.
RESTING_POINTS = 8
# The verifier needs this share of a rate's limit for rounding.
RATE_MARGIN = 1e-5


class Dynamics:
    """One problem's functions of v, each for any number of points at once.

    Attributes:
        n: The size of s.
        m: The size of a and of u.
        nd: The size of d.
        n_unknowns: The size of p.
        ng: The size of g.
        nx: The size of x.
        nz: The size of z.
        own: The size of z'.
        stages: How many points a plan has. The last is held for ever.
        scale: The unit of each entry of z, shape (nz,).
        names: Those of the entries of (z, g).
        sizes: The unit of each entry of (z, g).
        outer_bounds: The problem file's limits, as `bounds_within` returns them. They serve the
            design. A sample's plans keep its `Constraints` instead.
        rate_step: The largest change of each input in a sample that can be verified, shape (m,).
        no_load: Zeros, shape (n,).
        symbolic: The expressions for y and its derivatives.
        switch_values: The bounds on the switching terms, if there are any.
        why_not_compiled: The cause, once `kernels` has turned out to be `None`.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.equations is not None
        self.problem = problem
        self.equations = problem.equations
        system = problem.system
        equations = problem.equations
        self.n = system.measured
        self.m = system.nu
        self.nx = system.nx
        self.nz = len(system.scale)
        self.own = self.nz if system.limits_rates else self.n + self.m
        late = _late_half_widths(problem)
        self.nd = len(equations.bounded_half_widths) + late.size
        self.n_unknowns = len(equations.unknowns)
        self.stages = problem.mpc.horizon + 1
        self.scale = system.scale
        self._middle = (equations.high + equations.low) / 2
        half = (equations.high - equations.low) / 2
        self._half = np.where(half > 0, half, 1.0)

        (v,) = symbols(self.own + self.nd + self.n_unknowns)
        sizes = [self.scale[: self.own], equations.bounded_half_widths, *late, self._half]
        ends = np.cumsum([0, *map(len, sizes)]).tolist()
        z, d, *lag, p = casadi.vertsplit(v * np.concatenate(sizes), ends)
        s = z[: self.n]
        a = z[system.acting]
        level, ramp = [*lag, 0, 0][:2]
        step = equations.bounded_step(s, a, d, p + self._middle.reshape(-1, 1), ramp, level)
        g, limit_names, limit_sizes = self._general_limits(s, a)
        rates = slice(len(problem.limits.names), None)
        rate_steps = system.limits.upper[rates]
        # Each g is at most zero, but for a rate, which is within ±1.
        self._bounds_on_g = np.repeat(
            [[0.0, 1.0], [-np.inf, -1.0]], [g.numel(), len(rate_steps)], 1
        )
        if len(rate_steps):
            g = column([g, casadi.DM(system.limit_rows[rates] / rate_steps[:, None]) @ z])
        self.symbolic = Derivatives(v, column([step / self.scale[: self.n], g]))
        self.ng = g.numel()

        signals = (*problem.states, *problem.inputs * (problem.memory + 1))
        self.names = (*signals, *limit_names, *system.limits.names[rates])
        self.sizes = np.concatenate([self.scale, limit_sizes, rate_steps])
        self.outer_bounds = self.bounds_within(*problem.limits.box)
        self.rate_step = (1 - RATE_MARGIN) * problem.limits.input_step / self.scale[self.nx :]
        self._no_bounds = np.outer([np.inf, -np.inf], np.ones(self.m))
        self.no_load = np.zeros(self.n)
        self.switch_values = SwitchValues(problem) if equations.switches else None
        self.why_not_compiled: str | None = None

    @cached_property
    def kernels(self) -> Kernels | None:
        """The compiled versions of a sample's costly steps, where there is a C compiler."""
        try:
            sizes = Sizes(**{name: getattr(self, name) for name in Sizes._fields})
            return Kernels(self.symbolic, sizes, changes=self.equations.changes)
        except NotCompiledError as error:
            self.why_not_compiled = str(error)
            return None

    def corner_signs(self, stages: int) -> Array:
        """Return opposite pairs of corners of v for each stage, shape (stages, CORNERS, len(v))."""
        return self._corner_signs.take(np.arange(stages), axis=0, mode="wrap")

    @cached_property
    def _corner_signs(self) -> Array:
        shape = (
            max(self.stages + SETTLING_STAGES, RESTING_POINTS),
            CORNERS // 2,
            self.own + self.nd + self.n_unknowns,
        )
        half = np.where(np.random.default_rng(0).random(shape) < 0.5, -1.0, 1.0)
        return np.concatenate([half, -half], axis=1)

    def function(self, arguments: Symbol, results: Symbol) -> Callable[[Array], Array]:
        """Return the quickest function from a column of symbols to expressions in them, by rows."""
        if self.kernels:
            return self.kernels.compiled(arguments, results)
        batched = Batched.of([arguments], [results])
        return lambda rows: batched(rows)[0]

    def bounds_within(self, lower: Array, upper: Array) -> Array:
        """Return the upper and the lower limits on (z, g), shape (2, nz + ng).

        `lower` and `upper` bound (s, a) in its own units. Past commands are past any limit's reach.
        """
        bounds = np.empty((2, self.nz + self.ng))
        bounds[:, : self.n] = upper[: self.n], lower[: self.n]
        bounds[:, self.n : self.nx] = [[np.inf], [-np.inf]]
        bounds[:, self.nx : self.nz] = upper[self.n :], lower[self.n :]
        bounds[:, : self.nz] /= self.scale
        bounds[:, self.nz :] = self._bounds_on_g
        return bounds

    def scaled_unknowns(self, values: Array) -> Array:
        """Return p for unknowns in their own units."""
        return (values - self._middle) / self._half

    def unknowns(self, p: Array) -> Array:
        """Return the unknowns in their own units."""
        return self._middle + p * self._half

    def arguments(self, z: Array, p: Array) -> Array:
        """Return v with no disturbance, for z of shape (..., nz) and a p that broadcasts to it."""
        own = self.own
        v = np.zeros((*z.shape[:-1], own + self.nd + self.n_unknowns))
        v[..., :own] = z[..., :own]
        v[..., own + self.nd :] = p
        return v

    def value(self, v: Array) -> Array:
        """Return y, shape (..., n + ng)."""
        return self.kernels.value(v) if self.kernels else self.symbolic.value_function(v)[0]

    def tangent(self, v: Array) -> tuple[Array, Array]:
        """Return y and its Jacobian, shape (..., n + ng, len(v))."""
        if self.kernels:
            return self.kernels.tangent(v)
        y, slope = self.symbolic.tangent_function(v)
        return y, slope.reshape(*y.shape, v.shape[-1])

    def expansion(self, v: Array) -> tuple[Array, Array, Array]:
        """Return y, its Jacobian and its Hessians, shape (..., n + ng, len(v), len(v))."""
        y, slope, curvature = self.symbolic.expansion_function(v)
        size = v.shape[-1]
        return y, slope.reshape(*y.shape, size), curvature.reshape(*y.shape, size, size)

    def enclosure(self, v: Array, radii: Array) -> Enclosure:
        """Return rigorous bounds on y within `radii` of v, each of shape (..., n + ng)."""
        if self.kernels:
            return Enclosure.of(self.kernels.enclosure(v, radii))
        return Enclosure.of(self.symbolic.enclosure_function(v, radii)[0])

    def transition(self, slope: Array) -> Array:
        """Return the slope of the next x in z, shape (..., nx, nz), from the Jacobian of y."""
        n = self.n
        own = self.own
        matrix = np.zeros((*slope.shape[:-2], self.nx, self.nz))
        matrix[..., :n, :own] = slope[..., :n, :own]
        matrix[..., n:, n + self.m :] = np.eye(self.nx - n)
        return matrix

    def drift(self, z: Array, y: Array) -> Array:
        """Return x+ - x, shape (..., nx)."""
        return np.concatenate([y[..., : self.n], z[..., self.n + self.m :]], -1) - z[..., : self.nx]

    def rollout(
        self,
        x: Array,
        points: Array,
        gains: Array,
        p: Array,
        input_bounds: Array | None = None,
        load: Array | None = None,
    ) -> Array:
        """Follow u = ū + K (x - x̄) from x, and return each z, shape (..., stages, nz).

        Args:
            x: Shape (..., nx).
            points: (x̄, ū), shape (..., stages, nz).
            gains: K, shape (..., stages, m, nx).
            p: Shape (..., np).
            input_bounds: The upper and the lower values at which u stops, if any. Shape (2, m).
            load: A residual that is added to s at each stage, if any. Shape (n,).
        """
        bounds = self._no_bounds if input_bounds is None else input_bounds
        load = self.no_load if load is None else load
        if self.kernels:
            return self.kernels.rollout(x, points, gains, p, bounds, load)
        flat_points = points.reshape(*points.shape[:-2], -1)
        flat_gains = gains.reshape(*gains.shape[:-3], -1)
        stages = points.shape[-2]
        (z,) = self._rollouts(stages)(x, flat_points, flat_gains, p, bounds.ravel(), load)
        return z.reshape(*z.shape[:-1], stages, self.nz)

    def _general_limits(self, s: Symbol, a: Symbol) -> tuple[Symbol, list[str], Array]:
        """Return g for the limits that are more than a bound, with their names and their units."""
        limits = self.problem.limits
        system = self.problem.system
        lower, upper = limits.box
        first_mixed = int((np.isfinite(lower) | np.isfinite(upper)).sum())
        sizes = system.limit_scale[: len(limits.names)]
        rows = [
            (casadi.dot(limits.C[i], s) + casadi.dot(limits.D[i], a) - limits.upper[i]) / size
            for i, size in enumerate(sizes)
            if i >= first_mixed
        ]
        names = list(limits.names[first_mixed:])
        expressions = limits.expressions
        if expressions is not None:
            assert isinstance(expressions.function, Batched)
            rows.append(expressions.function.function(s, a) / system.expression_scale)
            names += expressions.names
        return (
            column(rows),
            names,
            np.append(sizes[first_mixed:], system.expression_scale),
        )

    @cached_property
    def _rollouts(self) -> Callable[[int], Batched]:
        """CasADi's function for each number of stages, which is made when it is first needed."""
        return cache(self._rollout)

    def _rollout(self, stages: int) -> Batched:
        n = self.n
        m = self.m
        nx = self.nx
        nz = self.nz
        x, point, gain, p, bounds, load = symbols(nx, nz, m * nx, self.n_unknowns, 2 * m, n)
        u = point[nx:] + casadi.reshape(gain, nx, m).T @ (x - point[:nx])
        z = column([x, casadi.fmax(casadi.fmin(u, bounds[:m]), bounds[m:])])
        y = self.symbolic.value_function.function(
            column([z[: self.own], casadi.SX.zeros(self.nd), p])
        )
        after = column([y[:n] + load, z[n + m :, 0]])
        stage = Batched.of([x, point, gain, p, bounds, load], [after, z])
        chain = stage.function.mapaccum("chain", stages)
        start, points, gains = chain.mx_in()[:3]
        held = stage.function.mx_in()[3:]
        tiled = (casadi.repmat(each, 1, stages) for each in held)
        path = chain(start, points, gains, *tiled)[1]
        return Batched(casadi.Function("rollout", [start, points, gains, *held], [path]))


def _late_half_widths(problem: Problem) -> Array:
    """Return how far a late command moves the input's mean over a sample, and then its ramp.

    An earlier command stays in force, which differs by a rate step for each sample between them.
    The shape is (2, m), or (1, m) if the model knows only whole samples, or (0, m).
    """
    assert problem.equations is not None
    whole, share = divmod(problem.safety.lateness / problem.sample_time, 1.0)
    if not whole + share:
        return np.zeros((0, len(problem.inputs)))
    # The integral of |2 t - 1| up to the share.
    early = (1 + (2 * share - 1) * abs(2 * share - 1)) / 4
    sizes = [whole + share, 3 * (whole / 2 + early)][: 2 if problem.equations.duration else 1]
    return np.outer(sizes, problem.limits.input_step)
