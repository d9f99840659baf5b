"""Simple ways to drive a vehicle: a regulator takes its speeds to set points, and then to rest.

They only guide the planner. All is in scales.
"""

import casadi
import numpy as np
from scipy.linalg import null_space, qr

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.split import Split
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, riccati_gains
from safe_rlmpc_ros.problem.equations.symbolic import depends, symbols

# So many manoeuvres are drawn, each with so many set points.
MANOEUVRES = 64
PARTS = 3
# They use this share of the limits, and leave the rest to the tube.
EFFORT = 0.8
# A regulator's Riccati recursion runs for so many samples.
RECURSIONS = 200
# A plant has braked once this share of its motion is left.
BRAKED = 0.05


def regulator(split: Split, transition: Array, states: Array, input_weights: Array) -> Array:
    """Return the LQR's K on some states and the past commands alone, shape (m, nx).

    Args:
        split: For the sizes.
        transition: [A B] at rest, shape (nx, nz).
        states: The indices of those states.
        input_weights: Beside a state's, shape (m,).
    """
    dynamics = split.dynamics
    kept = np.append(states, np.arange(dynamics.n, dynamics.nz))
    own = kept[: -dynamics.m]
    weights = np.append(own < dynamics.n, input_weights)
    transitions = np.tile(transition[np.ix_(own, kept)], (RECURSIONS, 1, 1))
    gain = np.zeros((dynamics.m, dynamics.nx))
    gain[:, own] = riccati_gains(transitions, weights, stop_stages=1)[0]
    return gain


class Driver:
    """Sets the motion, and each limited part of the pose that steers, such as a steering angle.

    Args:
        split: The motion and the pose.
        transition: [A B] at rest, shape (nx, nz).
        input_weights: For the regulator, shape (m,).

    Attributes:
        braking_stages: How many samples it takes from full speed to rest, at most half a horizon.
    """

    def __init__(self, split: Split, transition: Array, input_weights: Array) -> None:
        dynamics = split.dynamics
        self._split = split
        self._dynamics = dynamics
        self._steering = _steering_states(split)
        states = np.union1d(split.motion, self._steering)
        self._gain = regulator(split, transition, states, input_weights)
        self._set_points = _steady_directions(split, transition, states)
        self.braking_stages = self._braking_stages()

    def manoeuvres(
        self, plan: Plan, free: range, input_bounds: Array, seed: int, p: Array
    ) -> Array:
        """Return random inputs that end near rest, as `Ending.manoeuvres` does."""
        dynamics = self._dynamics
        generator = np.random.default_rng(seed)
        count = self._set_points.shape[1]
        shares = np.clip(generator.uniform(-1.6, 1.6, (MANOEUVRES, PARTS, count)), -1.0, 1.0)
        shares *= generator.random(shares.shape) < 0.8
        # Small manoeuvres serve for parking.
        shares *= np.minimum(generator.uniform(0.1, 2.0, (MANOEUVRES, 1, count)), 1.0)
        levels = self._within_limits(shares @ self._set_points.T)
        braking = max(free.stop - self.braking_stages, (free.start + free.stop) // 2)
        ends = np.sort(generator.uniform(0, braking, (MANOEUVRES, PARTS - 1, 1)), axis=1)
        parts = (np.arange(dynamics.stages) > ends).sum(axis=1)
        aims = np.take_along_axis(levels, parts[..., None], axis=1)
        is_steering = np.isin(np.arange(dynamics.nz), self._steering)
        aims[:, braking:] = np.where(is_steering, aims[:, braking - 1, None], self._split.rest)
        start = np.tile(plan.points[free.start, : dynamics.nx], (MANOEUVRES, 1))
        inputs = np.tile(self._split.stop, (MANOEUVRES, dynamics.stages, 1))
        inputs[:, : free.start] = plan.points[: free.start, dynamics.nx :]
        driven = self._driven(start, aims[:, free.start : free.stop], input_bounds, p)
        inputs[:, free.start : free.stop] = driven[..., dynamics.nx :]
        return inputs

    def _within_limits(self, moves: Array) -> Array:
        """Return the set points that are some moves of z from rest, cut to the states' limits."""
        rest = self._split.rest
        upper, lower = EFFORT * (self._dynamics.outer_bounds[:, : len(rest)] - rest)
        return rest + np.clip(moves, lower, upper)

    def _driven(self, x: Array, aims: Array, input_bounds: Array, p: Array) -> Array:
        """Return the paths from each x towards its aims, shape (count, samples, nz).

        The inputs keep their limits and their rates, and can reach the stop after the last sample.
        """
        dynamics = self._dynamics
        n = dynamics.n
        m = dynamics.m
        stop = self._split.stop
        upper, lower = stop + EFFORT * (input_bounds - stop)
        step = EFFORT * dynamics.rate_step
        limits_rates = dynamics.problem.system.limits_rates
        offsets = aims[..., -m:] - aims[..., :-m] @ self._gain.T
        paths = np.empty(aims.shape)
        for k, z in enumerate(paths.swapaxes(0, 1)):
            u = np.minimum(np.maximum(offsets[:, k] + x @ self._gain.T, lower), upper)
            if limits_rates:
                reach = (aims.shape[1] - k) * step
                u = np.clip(u, stop - reach, stop + reach)
                u = np.clip(u, x[:, -m:] - step, x[:, -m:] + step)
            z[:, :-m] = x
            z[:, -m:] = u
            x = np.hstack([dynamics.value(dynamics.arguments(z, p))[:, :n], z[:, n + m :]])
        return paths

    def _braking_stages(self) -> int:
        dynamics = self._dynamics
        split = self._split
        most = max(dynamics.stages // 2, 1)
        moves = np.vstack([self._set_points.T, -self._set_points.T])
        starts = self._within_limits(2 * moves)[:, : dynamics.nx]
        aims = np.tile(split.rest, (len(starts), most, 1))
        input_bounds = dynamics.outer_bounds[:, dynamics.nx : dynamics.nz]
        with np.errstate(all="ignore"):
            paths = self._driven(starts, aims, input_bounds, np.zeros(dynamics.n_unknowns))
        is_moving = np.abs(paths - split.rest)[..., split.motion].max(axis=(0, 2)) > BRAKED
        return int(np.flatnonzero(is_moving).max(initial=0)) + 1


def _steering_states(split: Split) -> Array:
    """Return the states of the pose that have two limits, and on which some change depends."""
    dynamics = split.dynamics
    equations = dynamics.equations
    s, a, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))
    rows = casadi.vertsplit(equations.right_side(s, a, d, p))
    is_limited = np.asarray(np.isfinite(dynamics.outer_bounds).all(axis=0))

    def steers(index: int) -> bool:
        return any(depends(row, s[index]) for other, row in enumerate(rows) if other != index)

    return np.array([i for i in split.pose.tolist() if is_limited[i] and steers(i)], dtype=int)


def _steady_directions(split: Split, transition: Array, states: Array) -> Array:
    """Return columns of z that span the moves between set points, each scaled to reach 1."""
    dynamics = split.dynamics
    kept = np.append(states, np.arange(dynamics.n, dynamics.nz))
    steady = (transition - np.eye(dynamics.nx, dynamics.nz))[np.ix_(kept[: -dynamics.m], kept)]
    basis = null_space(steady, rcond=1e-9)
    # Give each column a signal of its own, such as the speed or the steering angle.
    own = qr(basis.T, pivoting=True)[2][: basis.shape[1]]
    directions = np.zeros((dynamics.nz, basis.shape[1]))
    directions[kept] = basis @ np.linalg.inv(basis[own])
    return directions / np.abs(directions).max(axis=0)
