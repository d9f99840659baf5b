"""From a problem to its `System`: past commands join the state, and rate limits the rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from safe_rlmpc_ros.arrays import Array, block_diagonal, frozen
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import Model
from safe_rlmpc_ros.problem.scales import axis_reach, signal_scales
from safe_rlmpc_ros.problem.system import System

if TYPE_CHECKING:
    from safe_rlmpc_ros.problem.schema import Problem


def build_system(problem: Problem) -> System:
    """Return the plant with its `memory` past commands appended to the state."""
    model = problem.model
    limits = problem.limits
    cost = problem.cost
    n, m = model.B.shape
    past = problem.memory * len(problem.inputs)
    # With a delay it is the oldest past command that acts, and otherwise the present one.
    acting = slice(n, n + m) if problem.delay else slice(n + past, n + past + m)

    def augmented(rows: Array) -> Array:
        """Take rows on (s, a) to rows on (x, u)."""
        wide = np.zeros((len(rows), n + past + m))
        wide[:, :n] = rows[:, :n]
        wide[:, acting] = rows[:, n:]
        return wide

    def repeated(values: Array) -> Array:
        return frozen(np.concatenate([values[:n], np.tile(values[n:], problem.memory + 1)]))

    dynamics = np.vstack([augmented(model.matrix), np.eye(n + past + m)[n + m :]])
    rows = augmented(np.hstack([limits.C, limits.D]))
    # A limit on inputs alone binds when the command is given.
    alone = ~limits.C.any(axis=1)
    rows[alone] = np.pad(limits.D[alone], ((0, 0), (n + past, 0)))
    lower, upper = limits.box
    return System(
        model=Model(
            frozen(dynamics[:, :-m]),
            frozen(dynamics[:, -m:]),
            frozen(np.pad(model.offset, (0, past))),
        ),
        limits=_with_rates(limits, rows, problem.inputs),
        measured=n,
        acting=acting,
        weight=frozen(block_diagonal(cost.state_weight, np.zeros((past, past)), cost.input_weight)),
        cost=cost,
        scale=repeated(_scales(problem, upper / 2 - lower / 2)),
        operating_point=repeated(np.clip(cost.target, lower, upper)),
    )


def _scales(problem: Problem, half_ranges: Array) -> Array:
    model = problem.model
    first = problem.noise.first
    noise = axis_reach(first.M, first.m) + model.uncertainty
    scale = signal_scales(model.A, model.B, np.diag(problem.cost.weight), half_ranges, noise)
    for index in problem.angles:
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
