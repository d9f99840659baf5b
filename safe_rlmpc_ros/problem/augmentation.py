"""From a problem to its `System`: past commands join the state, and rate limits the rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array, block_diagonal, frozen
from safe_rlmpc_ros.problem.cost import Cost
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import LinearModel, Model
from safe_rlmpc_ros.problem.scales import axis_reach, signal_scales
from safe_rlmpc_ros.problem.settings import Halfspaces
from safe_rlmpc_ros.problem.system import System


def build_system(
    *,
    model: Model,
    limits: Limits,
    cost: Cost,
    scale: Array,
    inputs: tuple[str, ...],
    delay: int,
    memory: int,
) -> System:
    """Return the plant with `memory` past commands appended to the state.

    `scale` is as `plant_scales` returns it, and `delay` is in samples.
    """
    tangent = model.tangent
    n, m = tangent.B.shape
    past = memory * len(inputs)
    # With a delay it is the oldest past command that acts, and otherwise the present one.
    acting = slice(n, n + m) if delay else slice(n + past, n + past + m)

    def augmented(rows: Array) -> Array:
        """Take rows on (s, a) to rows on (x, u)."""
        wide = np.zeros((len(rows), n + past + m))
        wide[:, :n] = rows[:, :n]
        wide[:, acting] = rows[:, n:]
        return wide

    def repeated(values: Array) -> Array:
        return frozen(np.concatenate([values[:n], np.tile(values[n:], memory + 1)]))

    dynamics = np.vstack([augmented(tangent.matrix), np.eye(n + past + m)[n + m :]])
    rows = augmented(np.hstack([limits.C, limits.D]))
    # A limit on inputs alone binds when the command is given.
    alone = ~limits.C.any(axis=1)
    rows[alone] = np.pad(limits.D[alone], ((0, 0), (n + past, 0)))
    lower, upper = limits.box
    return System(
        tangent=LinearModel(
            frozen(dynamics[:, :-m]),
            frozen(dynamics[:, -m:]),
            frozen(np.pad(tangent.offset, (0, past))),
        ),
        limits=_with_rates(limits, rows, inputs),
        measured=n,
        acting=acting,
        weight=frozen(block_diagonal(cost.state_weight, np.zeros((past, past)), cost.input_weight)),
        cost=cost,
        scale=repeated(scale),
        operating_point=repeated(np.clip(cost.target, lower, upper)),
    )


def plant_scales(
    model: Model, limits: Limits, cost: Cost, noise: Halfspaces, angles: tuple[int, ...]
) -> Array:
    """Return a typical size for each entry of (s, a), shape (n + m,)."""
    lower, upper = limits.box
    half_ranges = upper / 2 - lower / 2
    error = axis_reach(noise.M, noise.m) + model.uncertainty
    tangent = model.tangent
    scale = signal_scales(tangent.A, tangent.B, np.diag(cost.weight), half_ranges, error)
    for index in angles:
        scale[index] = min(scale[index], math.pi)
    return scale


def _with_rates(limits: Limits, rows: Array, inputs: tuple[str, ...]) -> Limits:
    """Return the limits with `rows` on (x, u), and after those a row for each limited rate."""
    m = len(inputs)
    limited = np.flatnonzero(np.isfinite(limits.input_step))
    changes = np.zeros((len(limited), rows.shape[1]))
    step = limits.input_step[limited]
    for row, index in zip(changes, limited, strict=True):
        row[index - m] = 1.0
        row[index - 2 * m] = -1.0
    rows = np.vstack([rows, changes])
    return replace(
        limits,
        names=(*limits.names, *(f"{inputs[index]}'s change in a sample" for index in limited)),
        C=frozen(rows[:, :-m]),
        D=frozen(rows[:, -m:]),
        lower=frozen(np.append(limits.lower, -step)),
        upper=frozen(np.append(limits.upper, step)),
    )
