"""The equations linearised along a plan's points, with the tube's feedback closed around them.

The variables v are the changes of the feedforward: δu_k = K_k δx_k + v_k.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import tube_gains


@dataclass(eq=False, slots=True)
class Linearisation:
    """A plan's values and slopes. A further row holds the steady state in which the plan ends.

    Attributes:
        gains: K, shape (stages, m, nx).
        values: (z, g) for v = 0, shape (stages + 1, nz + ng).
        effects: The effect of the free entries of v on those, shape (stages + 1, nz + ng, free).
        sizes: The greatest effect on each value, in the shape of `values`.
        steady: Columns that span the moves of the last z, shape (nz, m). They are zero if the last
            input is not free.
    """

    gains: Array
    values: Array
    effects: Array
    sizes: Array
    steady: Array


@dataclass(frozen=True)
class Stages:
    """Which stages of a plan are special.

    Attributes:
        fixed: How many of the first inputs stay as they are.
        stopped: How many of the last inputs stay as they are, with no feedback.
        is_open_loop: Whether the first free input has no feedback.
    """

    fixed: int
    stopped: int
    is_open_loop: bool


def linearised(
    dynamics: Dynamics,
    points: Array,
    p: Array,
    middle: Array,
    weights: Array,
    special: Stages,
    load: Array | None = None,
) -> Linearisation:
    """Linearise along `points`, shape (stages, nz), for the unknowns p and any steady `load`.

    K is for the `middle` of the ranges, since one for p may be too high for their other end.

    Raises:
        np.linalg.LinAlgError: If the equations are not finite there, or no feedback holds the end.
    """
    load = dynamics.no_load if load is None else load
    kernels = dynamics.kernels
    if kernels is not None:
        fields = kernels.linearise(
            points=points, p=p, middle=middle, weights=weights, load=load, **vars(special)
        )
        return Linearisation(*fields)
    n = dynamics.n
    m = dynamics.m
    nx = dynamics.nx
    nz = dynamics.nz
    stages = dynamics.stages
    y, slope = dynamics.tangent(dynamics.arguments(points, p))
    transitions = dynamics.transition(slope)
    own = dynamics.own
    gains = tube_gains(dynamics, points, middle, weights, special.stopped)
    if special.is_open_loop:
        gains[special.fixed] = 0.0

    effects = np.zeros((stages + 1, nz + dynamics.ng, stages * m))
    effects[:-1, nx:nz] = np.eye(stages * m).reshape(stages, m, -1)
    for k, gain in enumerate(gains):
        effects[k, nx:nz] += gain.dot(effects[k, :nx])
        effects[k + 1, :nx] = transitions[k].dot(effects[k, :nz])
    effects[-1] = effects[-2]
    steady = np.zeros((nz, m))
    to_rest = np.zeros(nz)
    if not special.stopped:
        feedback = np.vstack([np.eye(nx), gains[-1]])
        settling = feedback @ np.linalg.inv(np.eye(nx) - transitions[-1] @ feedback)
        steady = settling @ transitions[-1, :, nx:] + np.eye(nz)[:, nx:]
        effects[-1] = 0.0
        effects[-1, :nz, -m:] = steady
        to_rest = settling @ dynamics.drift(points[-1], y[-1, :n] + load)
    limit_slopes = np.concatenate([slope, slope[-1:]])[:, n:, :own]
    effects[:, nz:] = limit_slopes @ effects[:, :own]
    values = np.hstack([points, y[:, n:]])
    at_rest = values[-1] + np.append(to_rest, limit_slopes[-1] @ to_rest[:own])
    values = np.vstack([values, at_rest])
    effects = effects[:, :, special.fixed * m : (stages - special.stopped) * m].copy()
    sizes = np.abs(effects).max(axis=2, initial=0.0)
    if not np.isfinite(sizes.sum() + values.sum()):
        raise np.linalg.LinAlgError("the equations are not finite along this path")
    return Linearisation(gains, values, effects, sizes, steady)
