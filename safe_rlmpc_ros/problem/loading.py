"""Turns a document into a validated problem, with one function for each section."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import frozen
from safe_rlmpc_ros.problem.attitude.parsing import attitude_cost, unit_state
from safe_rlmpc_ros.problem.cost import Cost
from safe_rlmpc_ros.problem.kinds import EQUATIONS, KINDS, ROBOT, SENSORS, TRUE_COST
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import LinearModel, Model
from safe_rlmpc_ros.problem.parsing.cost import parse_cost_expression, require_finite
from safe_rlmpc_ros.problem.parsing.document import Document, read_document
from safe_rlmpc_ros.problem.parsing.limits import parse_limits
from safe_rlmpc_ros.problem.parsing.noise import parse_noise
from safe_rlmpc_ros.problem.parsing.outline import completed, outline_of, sections_of, top_of
from safe_rlmpc_ros.problem.parsing.scene import parse_body, parse_obstacles
from safe_rlmpc_ros.problem.parsing.section import REQUIRED, Section
from safe_rlmpc_ros.problem.parsing.simulation import parse_simulation
from safe_rlmpc_ros.problem.parsing.timeouts import parse_timeouts
from safe_rlmpc_ros.problem.robot.loading import robot_limits, with_payload_shape
from safe_rlmpc_ros.problem.robot.model import RobotModel
from safe_rlmpc_ros.problem.robot.parsing import set_description
from safe_rlmpc_ros.problem.scales import axis_reach
from safe_rlmpc_ros.problem.schema import Outline, Problem
from safe_rlmpc_ros.problem.settings import (
    LearningSettings,
    MpcSettings,
    NoiseSettings,
    SafetySettings,
)

MAX_HORIZON = 2000
MAX_LATE_SAMPLES = 20


def load_problem(
    source: str | Path | Mapping[str, Any],
    overrides: Iterable[str] = (),
    *,
    robot_description: str | None = None,
) -> Problem:
    """Read and validate a problem.

    Args:
        source: The path of a problem file, or the same content as a mapping.
        overrides: Assignments such as "mpc.horizon=20", applied before validation.
        robot_description: The text of a URDF, for a `robot` that names none.

    Raises:
        ProblemError: With the file, the key and the cause.
    """
    document = read_document(source, overrides)
    if robot_description is not None:
        set_description(document, robot_description)
    return parse_problem(document)


def parse_problem(written: Document) -> Problem:
    """Validate a whole document."""
    document, robot = completed(written)
    if robot is not None:
        robot = with_payload_shape(robot, top_of(document))
    outline = outline_of(document, robot)
    section = sections_of(document)
    given = section("model", REQUIRED)
    constraints = section("constraints", REQUIRED)
    has_expressions = bool(constraints.raw("expressions", None))
    has_terms = has_expressions or "expression" in section("cost", None)
    if outline.quaternions and "equations" not in given:
        raise document.error("quaternions", "this key needs model.equations")
    model: Model | None
    linear = None
    if robot is not None:
        model = RobotModel(robot, outline.sample_time)
        limits = robot_limits(constraints, outline, model)
    else:
        linear = None if "equations" in given else _linear_model(given, outline, has_terms)
        model = linear
        limits = parse_limits(constraints, outline)
    # A lagging motor's output is a state that is not measured.
    needs_observer = bool(outline.sensors) or "lag" in given
    mpc = _mpc(section("mpc", REQUIRED), outline, model is None or has_expressions, needs_observer)
    if "cost" in section("signals", None) and "measured" not in section("cost", None):
        raise document.error("signals.cost", "this key needs cost.measured: true")
    cost = _cost(section("cost", REQUIRED), given, outline, limits, mpc.kind)
    noise = parse_noise(section("noise", REQUIRED), outline)
    safety = _safety(section("safety", None), outline, limits)
    if outline.sensors and SENSORS not in KINDS[mpc.kind].takes:
        raise document.error(
            "sensors",
            f"an MPC of kind {mpc.kind} needs every state measured, since no bound on an "
            "observer's error is known for it. Use a linear model (A and B) with linear limits, "
            "or estimate the state outside and let the noise cover the estimate's jitter.",
        )
    if "lag" in given and SENSORS not in KINDS[mpc.kind].takes:
        cause = f"an MPC of kind {mpc.kind} has no observer for a lagging motor's output"
        raise given.error("lag", cause)
    if model is None or EQUATIONS in KINDS[mpc.kind].takes:
        model, limits = _with_equations(given, constraints, outline, limits, cost, noise, linear)
    body = parse_body(top_of(document), outline)
    dimension = 0 if body is None else len(body.position)
    if robot is not None:
        dimension = 3
    problem = Problem(
        **vars(outline),
        model=model,
        limits=limits,
        cost=cost,
        noise=noise,
        mpc=mpc,
        learning=_learning(section("learning", None), mpc),
        safety=safety,
        simulation=parse_simulation(section("simulation", None), outline, model, dimension),
        document=written,
        body=body,
        dimension=dimension,
        obstacles=parse_obstacles(top_of(document), dimension),
    )
    why_unsuited = None if mpc.own is None else mpc.own.why_unsuited(problem)
    if why_unsuited is not None:
        raise document.error("mpc.kind", why_unsuited)
    if problem.wrapping is not None:
        target = problem.wrapping.target(cost.state_target, cost.state_target)
        problem = replace(problem, cost=replace(cost, state_target=frozen(target)))
    return problem


def _with_equations(
    section: Section,
    constraints: Section,
    outline: Outline,
    limits: Limits,
    cost: Cost,
    noise: NoiseSettings,
    linear: LinearModel | None,
) -> tuple[Model, Limits]:
    """Return the model as equations, and the limits with those that are expressions."""
    # Imported here, so that a linear controller's process holds no CasADi.
    from safe_rlmpc_ros.problem.attitude.equations import (
        AttitudeRegion,
        why_not_attitudes,
        with_quaternions,
    )
    from safe_rlmpc_ros.problem.parsing.equations import EquationReader

    for key in ("A", "B", "offset"):
        if key in section and "equations" in section:
            raise section.error(key, "give either equations, or A and B, but not both")
    region = AttitudeRegion(*limits.box, cost.target, len(outline.states), outline.quaternions)
    reader = EquationReader(section, outline, region)
    model = reader.model(axis_reach(noise.first.M, noise.first.m), linear)
    if outline.quaternions:
        cause = why_not_attitudes(model.equations, region, outline.states)
        if cause is not None:
            raise section.document.error("quaternions", cause)
        model = with_quaternions(model, outline.quaternions)
    return model, replace(limits, expressions=reader.limits(constraints))


def _linear_model(section: Section, outline: Outline, has_terms: bool) -> LinearModel:
    n = len(outline.states)
    m = len(outline.inputs)
    terms = () if has_terms else ("let", "constants")
    for key in ("unknowns", "disturbances", "substeps", "lag", *terms):
        if key in section:
            raise section.error(key, "this key needs model.equations, in place of A and B")
    model = LinearModel(
        A=section.matrix("A", n, n),
        B=section.matrix("B", n, m),
        offset=section.vector("offset", outline.states, [0] * n),
    )
    if section.flag("continuous", False):
        model = model.discretised(outline.sample_time)
        if not np.abs(np.column_stack([model.matrix, model.offset])).max() < 1e15:
            raise section.error("A", "the model overflows within one sample_time. Check its units.")
    if not model.B.any():
        raise section.error("B", "every entry is zero, so no input moves the plant")
    return model


def _cost(section: Section, model: Section, outline: Outline, limits: Limits, kind: str) -> Cost:
    n = len(outline.states)
    m = len(outline.inputs)
    cost = Cost(
        state_weight=section.weight("state_weight", outline.states),
        input_weight=section.weight("input_weight", outline.inputs),
        state_target=section.vector("state_target", outline.states, [0] * n),
        input_target=section.vector("input_target", outline.inputs, [0] * m),
        discount=section.number("discount", 0.9, (0, 1), "()"),
        measured=section.flag("measured", False),
    )
    if outline.quaternions:
        cost = attitude_cost(cost, outline.quaternions)
    if "expression" in section:
        if cost.measured:
            raise section.error("measured", "the cost is either an expression or measured")
        expression = parse_cost_expression(section, model, outline)
        require_finite(expression, section, limits, cost)
        cost = replace(cost, expression=expression)
    if not (cost.is_quadratic or TRUE_COST in KINDS[kind].takes):
        key = "measured" if cost.measured else "expression"
        raise section.error(key, f"an MPC of kind {kind} learns only its own cost. Use kind: tube.")
    if not (cost.state_weight.any() or cost.input_weight.any()):
        raise section.error("state_weight", "every weight is zero, so no input beats another")
    return cost


def _mpc(
    section: Section, outline: Outline, needs_equations: bool, needs_observer: bool
) -> MpcSettings:
    suited = [
        name for name, kind in KINDS.items() if EQUATIONS in kind.takes or not needs_equations
    ]
    suited = [
        name for name in suited if (ROBOT in KINDS[name].takes) == (outline.robot is not None)
    ]
    observing = [name for name in suited if SENSORS in KINDS[name].takes]
    default = observing[0] if needs_observer and observing else suited[0]
    name = section.choice("kind", tuple(KINDS), default)
    if name not in suited and (outline.robot is not None or ROBOT in KINDS[name].takes):
        having = "without" if outline.robot is None else "with"
        raise section.error(
            "kind", f"{name} is not for a problem {having} a robot. Use {suited[0]}."
        )
    if name not in suited:
        cause = f"{name} takes no equations and no limit as an expression. Use {suited[0]}."
        raise section.error("kind", cause)
    kind = KINDS[name]
    own = None if kind.settings is None else resolve_name(kind.settings).read(section)
    for other in KINDS.values():
        for key in other.keys:
            if key in section and key not in kind.keys:
                raise section.error(key, f"an MPC of kind {name} does not use this key")
    reference = None
    if "state_reference" in section:
        reference = unit_state(section, "state_reference", outline)
    return MpcSettings(
        kind=name,
        horizon=section.integer("horizon", kind.horizon or REQUIRED, (1, MAX_HORIZON)),
        state_reference=reference,
        solver=section.choice("solver", ("daqp", "osqp")),
        max_iterations=section.integer("max_iterations", 0, (0, 10**9)) or None,
        time_limit=section.number("time_limit", 0, (0, math.inf)) or None,
        own=own,
        offset_free=section.flag("offset_free", True),
    )


def _learning(section: Section, mpc: MpcSettings) -> LearningSettings:
    return LearningSettings(
        method=section.choice("method", KINDS[mpc.kind].methods),
        update=section.choice("update", ("backtracking", "constrained")),
        batch=section.integer("batch", 20, (1, 10_000)),
        rate=section.number("rate", 0.1, (0, 1), "(]"),
        progress=section.number("progress", 0.2, (0, 1)),
        exploration=section.number("exploration", 0, (0, 1)),
        patience=section.integer("patience", 3, (1, 10**6)),
        shrink=section.number("shrink", 0.5, (0, 1), "()"),
        refuse_worse=section.flag("refuse_worse", True),
        gain_margin=section.number("gain_margin", 2, (1, 100)),
        bandwidth=section.number("bandwidth", 4, (1, 1e6)),
        max_offset=section.number("max_offset", 2, (0, 1000)),
    )


def _safety(section: Section, outline: Outline, limits: Limits) -> SafetySettings:
    period = outline.sample_time
    idle = frozen(limits.clip(np.zeros(len(outline.inputs))))
    holds = _is_hold(section)
    if not holds:
        idle = section.vector("idle_command", outline.inputs, idle)
    for name, value, allowed in zip(outline.inputs, idle, limits.clip(idle), strict=True):
        if value != allowed:
            raise section.error(
                "idle_command", f"{name}'s {value:g} is past its limit, {allowed:g}"
            )
    state, command, desired = parse_timeouts(section, period)
    jitter = section.number("jitter", 0.25, (0, 0.5), "(]")
    lateness = section.number("lateness", 0, (0, MAX_LATE_SAMPLES * period))
    if lateness and not np.isfinite(limits.input_step).all():
        raise section.error(
            "lateness",
            "a late command does as much harm as it differs from the one before, so this needs "
            f"constraints.input_rate for {outline.inputs[limits.input_step.argmax()]}",
        )
    return SafetySettings(
        state_timeout=state,
        idle_command=idle,
        jitter=jitter,
        command_timeout=command,
        desired_timeout=desired,
        lateness=lateness,
        require_proof=section.flag("require_proof", False),
        filter=section.choice("filter", ("nearest", "scale")),
        scene_timeout=_scene_timeout(section, period),
        idle_holds=holds,
        is_idle_given="idle_command" in section,
    )


def _scene_timeout(section: Section, period: float) -> float | None:
    if "scene_timeout" not in section:
        return None
    timeout = section.number("scene_timeout")
    if timeout <= period:
        cause = f"{timeout:g} s must be longer than the sample_time of {period:g} s"
        raise section.error("scene_timeout", cause)
    return timeout


def _is_hold(section: Section) -> bool:
    """Say whether the idle command is `hold`. Any other word but `pi` is taken for a typo."""
    given = section.raw("idle_command", None)
    if not (isinstance(given, str) and given.isalpha()) or given == "pi":
        return False
    if given.lower() != "hold":
        cause = f"expected hold, or a number for each input, found {given!r}"
        raise section.error("idle_command", cause)
    return True
