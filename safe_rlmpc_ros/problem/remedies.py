"""Changes to a problem's keys that may make it feasible or faster, written as `--set` takes them.

Each function returns a *ladder*: the same change in growing strength, or nothing if the problem
has no such thing to change. Whether a change helps is for the caller to try.
"""

import copy
import json
import shlex
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.loading import MAX_HORIZON, parse_problem
from safe_rlmpc_ros.problem.parsing.outline import SECTION_KEYS
from safe_rlmpc_ros.problem.schema import Problem

# What an uncertainty is multiplied by, and a limit's range.
SHRINKING, WIDENING = (0.5, 0.1), (2.0, 4.0)


@dataclass(frozen=True)
class Remedy:
    """One change, in a few words and as assignments such as "mpc.horizon=20"."""

    words: str
    overrides: tuple[str, ...]

    @property
    def flags(self) -> str:
        """The change as it is typed in a shell."""
        return " ".join(f"--set {shlex.quote(each)}" for each in self.overrides)

    def applied(self, problem: Problem) -> Problem:
        """Return the changed problem. It has no document, so no remedy is tried on it in turn.

        Raises:
            ProblemError: If the change makes the problem invalid.
        """
        assert problem.document is not None
        document = copy.copy(problem.document)
        # An override copies each section that it goes through.
        document.data = dict(document.data)
        document.lines = dict(document.lines)
        for assignment in self.overrides:
            document.override(assignment)
        return replace(parse_problem(document), document=None)


def longer_horizon(problem: Problem, longest: int = MAX_HORIZON) -> list[Remedy]:
    """Return doublings of the horizon, up to `longest` samples."""
    horizons = [problem.mpc.horizon * 2**count for count in range(1, 8)]
    return [
        Remedy(f"a horizon of {horizon}", (f"mpc.horizon={horizon}",))
        for horizon in horizons
        if horizon <= longest
    ]


def less_noise(problem: Problem) -> list[Remedy]:
    """Return smaller first noise sets."""
    first = problem.noise.first
    if not first.m.any():
        return []
    ladder = []
    for factor in SHRINKING:
        offsets = factor * first.m
        if _is_given(problem, "noise", "M"):
            overrides = [f"noise.m={_listed(offsets)}"]
        else:
            upper, lower = np.split(offsets, 2)
            overrides = [f"noise.min={_listed(-lower)}", f"noise.max={_listed(upper)}"]
        if problem.noise.floor is not None:
            floor = problem.noise.floor
            smaller = f"{{M: {_listed(floor.M)}, m: {_listed(factor * floor.m)}}}"
            overrides.append(f"noise.floor={smaller}")
        ladder.append(Remedy(f"{factor:g} times the noise", tuple(overrides)))
    return ladder


def better_sensors(problem: Problem) -> list[Remedy]:
    """Return smaller errors of all sensors."""
    noisy = {name: error for name, error in problem.sensors.items() if error}
    return [
        Remedy(
            f"{factor:g} times the sensors' errors",
            tuple(f"sensors.{name}.noise={factor * error:.6g}" for name, error in noisy.items()),
        )
        for factor in (SHRINKING if noisy else ())
    ]


def smaller_disturbances(problem: Problem) -> list[Remedy]:
    """Return smaller bounds on all disturbances."""
    given = problem.equations.disturbances if problem.equations else {}
    bounds = {name: bound for name, bound in given.items() if bound}
    return [
        Remedy(
            f"{factor:g} times the disturbances",
            tuple(f"model.disturbances.{name}={factor * d:.6g}" for name, d in bounds.items()),
        )
        for factor in (SHRINKING if bounds else ())
    ]


def narrower_unknowns(problem: Problem) -> list[Remedy]:
    """Return narrower ranges of all unknowns, around their best estimates."""
    given = problem.equations.unknowns if problem.equations else ()
    unknowns = [unknown for unknown in given if unknown.high > unknown.low]
    names = ", ".join(each.name + ", which changes" * each.changes for each in unknowns)
    ladder = []
    for factor in SHRINKING if unknowns else ():
        overrides = []
        for unknown in unknowns:
            for key, end in (("min", unknown.low), ("max", unknown.high)):
                nearer = unknown.value + factor * (end - unknown.value)
                overrides.append(f"model.unknowns.{unknown.name}.{key}={nearer:.10g}")
        ladder.append(Remedy(f"{factor:g} times the range of {names}", tuple(overrides)))
    return ladder


def shorter_delay(problem: Problem) -> list[Remedy]:
    """Return a tenth of the delay. Milder changes take nearly as long to try as the problem did."""
    if not problem.delay:
        return []
    delay = problem.delay // 10
    return [Remedy(f"a delay of {delay}", (f"model.delay={delay}",))]


def less_lateness(problem: Problem) -> list[Remedy]:
    """Return smaller allowances for late commands."""
    lateness = problem.safety.lateness
    return [
        Remedy(f"{factor:g} times the lateness", (f"safety.lateness={factor * lateness:.6g}",))
        for factor in (SHRINKING if lateness else ())
    ]


def shorter_samples(problem: Problem) -> list[Remedy]:
    """Return half the sample time, if the model is the same plant at any sample time."""
    if problem.delay or not _is_given(problem, "model", "continuous"):
        return []
    return [Remedy("half the sample time", (f"sample_time={problem.sample_time / 2:.6g}",))]


def without_proof(problem: Problem) -> list[Remedy]:
    """Return the change that lets a sampled margin stand in for a part of the proof."""
    if not problem.safety.require_proof:
        return []
    return [Remedy("a margin where there is no proof", ("safety.require_proof=false",))]


def without_reference(problem: Problem) -> list[Remedy]:
    """Return the change that leaves the first reference to the controller."""
    if problem.mpc.state_reference is None:
        return []
    return [Remedy("the best safe reference", ("mpc.state_reference=null",))]


def scaled_input_weight(problem: Problem, factors: Iterable[float]) -> list[Remedy]:
    """Return the input's weight times each of `factors`."""
    weight = problem.cost.input_weight
    return [
        Remedy(
            f"{factor:g} times the input's weight",
            (f"cost.input_weight={_weight(factor * weight)}",),
        )
        for factor in (factors if weight.any() else ())
    ]


def lighter_states(problem: Problem, chosen: Array) -> list[Remedy]:
    """Return less weight on the states that are `chosen`, a mask of shape (n,)."""
    weight = problem.cost.state_weight
    chosen = chosen & (np.diag(weight) > 0)
    names = ", ".join(np.array(problem.states)[chosen])
    ladder = []
    for factor in (0.1, 0.01) if chosen.any() else ():
        roots = np.sqrt(np.where(chosen, factor, 1.0))
        assignment = f"cost.state_weight={_weight(weight * np.outer(roots, roots))}"
        ladder.append(Remedy(f"{factor:g} times the weight on {names}", (assignment,)))
    return ladder


def wider_limit(problem: Problem, name: str, sides: Collection[bool]) -> list[Remedy]:
    """Return wider settings of one of `problem.system.limits`.

    Args:
        problem: The plant.
        name: The limit's.
        sides: `True` for the upper side and `False` for the lower. Sides that mirror each other
            move together.
    """
    limits = problem.system.limits
    row = limits.names.index(name)
    if row >= len(problem.limits.names):
        return _faster_rates(problem)
    lower, upper = limits.lower[row], limits.upper[row]
    if lower == -upper:
        sides = (True, False)
    elif len(set(sides)) == 2 and 0 in (lower, upper):
        # A bound of zero is mostly a law of nature, as for a flow or a thrust.
        sides = (lower == 0,)
    half_range = (upper - lower) / 2
    if not np.isfinite(half_range):
        half_range = problem.system.limit_scale[row]
    ladder = []
    for factor in WIDENING:
        step = (factor - 1) * half_range
        low = lower - step if False in sides else lower
        high = upper + step if True in sides else upper
        ladder.append(Remedy(f"a wider limit on {name}", _limit_keys(problem, row, low, high)))
    return ladder


def without_expression(problem: Problem, name: str) -> list[Remedy]:
    """Return the change that drops one of `constraints.expressions`."""
    assert problem.limits.expressions is not None
    others = [each for each in problem.limits.expressions.names if each != name]
    return [Remedy("that limit out of the way", (f"constraints.expressions={json.dumps(others)}",))]


def _faster_rates(problem: Problem) -> list[Remedy]:
    rates = problem.limits.input_step / problem.sample_time
    return [
        Remedy(
            f"{factor:g} times the inputs' rates",
            (f"constraints.input_rate={_listed(factor * rates)}",),
        )
        for factor in WIDENING
    ]


def _limit_keys(problem: Problem, row: int, low: float, high: float) -> tuple[str, ...]:
    """Return the assignments for one row of the limits, in the form that the file uses."""
    limits, name = problem.limits, problem.limits.names[row]
    signals = problem.states + problem.inputs
    if name not in signals:
        is_mixed = np.array([each not in signals for each in limits.names])
        maxima = np.where(np.arange(len(is_mixed)) == row, high, limits.upper)
        return (f"constraints.mixed.max={_listed(maxima[is_mixed])}",)
    if _is_given(problem, "constraints", name) and name not in SECTION_KEYS["constraints"].split():
        return (f"constraints.{name}={_listed(np.array([low, high]))}",)
    kind, names = ("state", problem.states) if name in problem.states else ("input", problem.inputs)
    # A signal that is limited under its own name must stay open in the lists.
    is_named = np.array([_is_given(problem, "constraints", each) for each in names])
    overrides = []
    for key, value in ((f"{kind}_min", low), (f"{kind}_max", high)):
        bounds = np.where(is_named, np.inf, getattr(limits, key))
        if bounds[names.index(name)] != value:
            bounds[names.index(name)] = value
            overrides.append(f"constraints.{key}={_listed(bounds)}")
    return tuple(overrides)


def _is_given(problem: Problem, section: str, key: str) -> bool:
    assert problem.document is not None
    value = problem.document.data[section].get(key)
    return value is not None and value is not False


def _weight(matrix: Array) -> str:
    is_diagonal = np.array_equal(matrix, np.diag(np.diag(matrix)))
    return _listed(np.diag(matrix) if is_diagonal else matrix)


def _listed(values: Array) -> str:
    if np.ndim(values) == 0:
        return f"{values + 0.0:.10g}" if np.isfinite(values) else "null"
    return f"[{', '.join(map(_listed, values))}]"
