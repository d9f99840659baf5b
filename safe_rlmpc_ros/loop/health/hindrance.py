"""What holds a plan back, read off the plan itself. It solves nothing, so a controller may ask."""

from collections.abc import Sequence
from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.problem.schema import Problem

LIMIT = "a limit"
TUBE = "the tube"
HORIZON = "the horizon"
OBSTACLE = "an obstacle"
INPUT = "too weak an input"
WEIGHTS = "the cost's weights"
# A tube that takes this share of a limit's range is more to blame than the limit.
FILLING = 0.5


@dataclass(frozen=True)
class Hindrance:
    """One of the causes above, what shows it, and the keys of the problem that set it."""

    cause: str
    evidence: str
    keys: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.evidence} (see {self.keys})"


SHORT_HORIZON = Hindrance(HORIZON, "each plan must come to rest within it", "mpc.horizon")
DEAR_INPUT = Hindrance(WEIGHTS, "to rest at the target costs more input", "cost.input_weight")
NO_WAY = Hindrance(
    f"{HORIZON} or {TUBE}",
    "no limit is near, but no plan that comes closer was found",
    "mpc.horizon, noise, and whether the plant can rest at the target",
)


def tube_share(name: str, uses: Sequence[LimitUse]) -> float:
    """Return the share of a limit's range that the tube takes, or zero if one side is open."""
    sides = [use for use in uses if use.name == name]
    if len(sides) < 2:
        return 0.0
    return sum(use.tube for use in sides) / sum(use.room for use in sides)


def is_met(problem: Problem, use: LimitUse) -> bool:
    """Say whether a moving plant meets a limit, and not merely a plan's last-moment braking."""
    if use.name not in problem.system.limits.names:
        return use.binds
    return use.binds_now or use.binds_at_rest


def hindrance_of(
    problem: Problem, use: LimitUse, uses: Sequence[LimitUse], target: Array
) -> Hindrance:
    """Return what it means that `use`, one of a plan's `uses`, binds on the way to `target`."""
    name = use.name
    limits = problem.system.limits
    if name not in limits.names:
        return Hindrance(OBSTACLE, f"the plan meets {name}", "constraints.expressions and noise")
    share = tube_share(name, uses)
    if share >= FILLING:
        evidence = f"it takes {share:.0%} of {name}'s range"
        return Hindrance(TUBE, evidence, "noise and cost.input_weight")
    if name in problem.states:
        inwards = -1.0 if use.is_upper else 1.0
        if 0 <= inwards * (target[problem.states.index(name)] - use.bound) < use.tube:
            evidence = f"it keeps {name} {use.tube:.2g} from its limit of {use.bound:g}"
            return Hindrance(TUBE, f"{evidence}, and the target is nearer than that", "noise")
    evidence = f"{name} is held at its limit of {use.bound:g}"
    if use.tube >= 0.05 * use.scale:
        evidence += f", less {use.tube:.2g} for the tube"
    if name not in problem.limits.names:
        return Hindrance(INPUT, evidence, "constraints.input_rate")
    return Hindrance(INPUT if name in problem.inputs else LIMIT, evidence, "constraints")


def hindrances(
    problem: Problem, binding: Sequence[LimitUse], uses: Sequence[LimitUse], target: Array
) -> list[Hindrance]:
    """Return what the `binding` ones of a plan's `uses` mean, each once and the nearest first."""
    nearest = sorted(binding, key=lambda use: use.least_margin / use.scale)
    return list(dict.fromkeys(hindrance_of(problem, use, uses, target) for use in nearest))
