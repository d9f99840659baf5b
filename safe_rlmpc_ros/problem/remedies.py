"""Changes to a problem's keys that may make it feasible or faster, written as `--set` takes them.

Each function returns a *ladder*: the same change in growing strength, or nothing if the problem
has no such thing to change. Whether a change helps is for the caller to try.
"""

import copy
import json
import shlex
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.loading import MAX_HORIZON, parse_problem
from safe_rlmpc_ros.problem.parsing.outline import SECTION_KEYS
from safe_rlmpc_ros.problem.schema import Problem

SHRINKING = (0.5, 0.1)  # the factors on an uncertainty that are tried
WIDENING = (2.0, 4.0)  # the factors on a limit's range
_CONSTRAINT_KEYS = SECTION_KEYS["constraints"].split()


@dataclass(frozen=True)
class Remedy:
    """One change to a problem.

    Attributes:
        words: The change in a few words, for the user.
        overrides: The assignments that make it, such as "mpc.horizon=20".
    """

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


def less_noise(problem: Problem, factors: Iterable[float] = SHRINKING) -> list[Remedy]:
    """Return smaller first noise sets."""
    first = problem.noise.first
    if not first.m.any():
        return []
    ladder = []
    for factor in factors:
        offsets = factor * first.m
        if _is_given(problem, "noise", "M"):
            overrides = [f"noise.m={_yaml_list(offsets)}"]
        else:
            upper, lower = np.split(offsets, 2)
            overrides = [f"noise.min={_yaml_list(-lower)}", f"noise.max={_yaml_list(upper)}"]
        if problem.noise.floor is not None:
            floor = problem.noise.floor
            smaller = f"{{M: {_yaml_list(floor.M)}, m: {_yaml_list(factor * floor.m)}}}"
            overrides.append(f"noise.floor={smaller}")
        ladder.append(Remedy(f"{factor:g} times the noise", tuple(overrides)))
    return ladder


def better_sensors(problem: Problem) -> list[Remedy]:
    """Return smaller errors of all sensors."""
    noisy = {name: error for name, error in problem.sensors.items() if error}
    if not noisy:
        return []
    return [
        Remedy(
            f"{factor:g} times the sensors' errors",
            tuple(f"sensors.{name}.noise={factor * error:.6g}" for name, error in noisy.items()),
        )
        for factor in SHRINKING
    ]


def smaller_disturbances(problem: Problem) -> list[Remedy]:
    """Return smaller bounds on all disturbances."""
    given = problem.equations.disturbances if problem.equations else {}
    bounds = {name: bound for name, bound in given.items() if bound}
    if not bounds:
        return []
    return [
        Remedy(
            f"{factor:g} times the disturbances",
            tuple(f"model.disturbances.{name}={factor * d:.6g}" for name, d in bounds.items()),
        )
        for factor in SHRINKING
    ]


def narrower_unknowns(problem: Problem) -> list[Remedy]:
    """Return narrower ranges of all unknowns, around their best estimates."""
    given = problem.equations.unknowns if problem.equations else ()
    unknowns = [unknown for unknown in given if unknown.high > unknown.low]
    if not unknowns:
        return []
    names = ", ".join(
        f"{unknown.name}, which changes" if unknown.changes else unknown.name
        for unknown in unknowns
    )
    ladder = []
    for factor in SHRINKING:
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
    if not lateness:
        return []
    return [
        Remedy(f"{factor:g} times the lateness", (f"safety.lateness={factor * lateness:.6g}",))
        for factor in SHRINKING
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
    if not weight.any():
        return []
    return [
        Remedy(
            f"{factor:g} times the input's weight",
            (f"cost.input_weight={_yaml_weight(factor * weight)}",),
        )
        for factor in factors
    ]


def lighter_states(problem: Problem, chosen: Array) -> list[Remedy]:
    """Return less weight on the states that are `chosen`, a mask of shape (n,)."""
    weight = problem.cost.state_weight
    chosen = chosen & (np.diag(weight) > 0)
    if not chosen.any():
        return []
    names = ", ".join(np.array(problem.states)[chosen])
    ladder = []
    for factor in (0.1, 0.01):
        roots = np.sqrt(np.where(chosen, factor, 1.0))
        assignment = f"cost.state_weight={_yaml_weight(weight * np.outer(roots, roots))}"
        ladder.append(Remedy(f"{factor:g} times the weight on {names}", (assignment,)))
    return ladder


def wider_limits(problem: Problem, sides: Mapping[str, Collection[bool]]) -> list[Remedy]:
    """Return wider settings of some of `problem.system.limits`, all at once.

    Args:
        problem: The plant.
        sides: By each limit's name, `True` for its upper side and `False` for its lower.
    """
    limits = problem.system.limits
    half_ranges = limits.upper / 2 - limits.lower / 2
    steps = np.where(np.isfinite(half_ranges), half_ranges, problem.system.limit_scale)
    down = np.zeros(len(steps))
    up = np.zeros(len(steps))
    for name, chosen in sides.items():
        row = limits.names.index(name)
        moves_lower, moves_upper = _sides_to_move(limits.lower[row], limits.upper[row], chosen)
        down[row] = steps[row] if moves_lower else 0.0
        up[row] = steps[row] if moves_upper else 0.0
    words = f"{'wider limits' if len(sides) > 1 else 'a wider limit'} on {', '.join(sides)}"
    ladder = []
    for factor in WIDENING:
        lower = limits.lower - (factor - 1) * down
        upper = limits.upper + (factor - 1) * up
        ladder.append(Remedy(words, _limit_keys(problem, lower, upper)))
    return ladder


def without_expression(problem: Problem, name: str) -> list[Remedy]:
    """Return the change that drops one of `constraints.expressions`."""
    assert problem.limits.expressions is not None
    others = [each for each in problem.limits.expressions.names if each != name]
    return [Remedy("that limit out of the way", (f"constraints.expressions={json.dumps(others)}",))]


def _sides_to_move(lower: float, upper: float, chosen: Collection[bool]) -> tuple[bool, bool]:
    """Say whether to move a limit's lower side, and whether its upper. Symmetry is kept."""
    if lower == -upper:
        return True, True
    wants_lower = False in chosen
    wants_upper = True in chosen
    if wants_lower and wants_upper:
        # A bound of zero is mostly a law of nature, as for a flow or a thrust.
        return bool(lower != 0), bool(upper != 0)
    return wants_lower, wants_upper


def _limit_keys(problem: Problem, lower: Array, upper: Array) -> tuple[str, ...]:
    """Return the assignments that give the system's limits new sides, in the file's own form."""
    limits = problem.system.limits
    signals = problem.states + problem.inputs
    is_changed = (lower != limits.lower) | (upper != limits.upper)
    is_rate = np.arange(len(lower)) >= len(problem.limits.names)
    is_mixed = ~is_rate & np.array([name not in signals for name in limits.names])
    overrides = []
    # A signal that is limited under its own name must stay open in the lists.
    listed = {}
    for row, name in enumerate(limits.names):
        if not _is_given(problem, "constraints", name) or name in _CONSTRAINT_KEYS:
            listed[name] = row
        elif is_changed[row]:
            overrides.append(f"constraints.{name}={_yaml_list(np.array([lower[row], upper[row]]))}")
    for kind, names in (("state", problem.states), ("input", problem.inputs)):
        rows = [listed.get(name) for name in names]
        for end, new, old in (("min", lower, limits.lower), ("max", upper, limits.upper)):
            if any(row is not None and new[row] != old[row] for row in rows):
                bounds = np.array([np.inf if row is None else new[row] for row in rows])
                overrides.append(f"constraints.{kind}_{end}={_yaml_list(bounds)}")
    if is_changed[is_mixed].any():
        overrides.append(f"constraints.mixed.max={_yaml_list(upper[is_mixed])}")
    if is_changed[is_rate].any():
        steps = problem.limits.input_step.copy()
        steps[np.isfinite(steps)] = upper[is_rate]
        overrides.append(f"constraints.input_rate={_yaml_list(steps / problem.sample_time)}")
    return tuple(overrides)


def _is_given(problem: Problem, section: str, key: str) -> bool:
    assert problem.document is not None
    value = problem.document.data[section].get(key)
    return value is not None and value is not False


def _yaml_weight(matrix: Array) -> str:
    is_diagonal = np.array_equal(matrix, np.diag(np.diag(matrix)))
    return _yaml_list(np.diag(matrix) if is_diagonal else matrix)


def _yaml_list(values: Array) -> str:
    if np.ndim(values) == 0:
        return f"{values + 0.0:.10g}" if np.isfinite(values) else "null"
    return f"[{', '.join(map(_yaml_list, values))}]"
