"""The `simulation` section to the settings of the simulated plant."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from safe_rlmpc_ros.arrays import frozen
from safe_rlmpc_ros.problem.attitude.parsing import unit_state
from safe_rlmpc_ros.problem.model import Model
from safe_rlmpc_ros.problem.parsing.noise import parse_box
from safe_rlmpc_ros.problem.parsing.outline import top_of
from safe_rlmpc_ros.problem.parsing.scene import parse_body
from safe_rlmpc_ros.problem.parsing.section import REQUIRED, Section
from safe_rlmpc_ros.problem.parsing.simulated_scene import (
    parse_lidar,
    parse_scheduled_limits,
    parse_scheduled_obstacles,
)
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.simulation import MujocoSettings, ScheduleEntry, SimulationSettings

MUJOCO_KEYS = ("file", "positions", "velocities", "actuators", "forces", "masses")
ACTIVITIES = ("target", "trajectory", "desired")
SCENE_KEYS = ("obstacles", "limits")
# Samples in a cycle, times states. A cycle's targets are held in memory.
MAX_SCHEDULE_NUMBERS = 20_000_000


def parse_simulation(
    section: Section, outline: Outline, model: Model, dimension: int | None = None
) -> SimulationSettings:
    """Validate `simulation`. MuJoCo's file is not opened: a robot need not have it.

    `dimension` is that of the obstacles' space. By default it is that of the file's `body`.
    """
    if dimension is None:
        body = parse_body(top_of(section.document), outline)
        dimension = 0 if body is None else len(body.position)
    n = len(outline.states)
    equations = getattr(model, "equations", None)
    noise = section.section("noise", ("min", "max", "vertices"))
    has_box = "min" in noise or "max" in noise
    if has_box and "vertices" in noise:
        raise noise.error("vertices", "give either min and max, or vertices, but not both")
    estimates = {unknown.name: unknown.value for unknown in model.unknowns}
    true = _by_name(section, "unknowns", list(estimates), "unknowns")
    if equations and equations.has_lag and true.number("lag", 0) < 0:
        raise true.error("lag", "a time constant cannot be negative")
    mujoco = None
    if "mujoco" in section:
        disturbances = list(equations.disturbances) if equations else []
        given = section.section("mujoco", MUJOCO_KEYS)
        masses = list(estimates)[:-1] if equations and equations.has_lag else list(estimates)
        mujoco = _mujoco(given, outline, disturbances, masses)
    start = unit_state(section, "initial_state", outline) if "initial_state" in section else None
    return SimulationSettings(
        initial_state=start,
        noise_box=parse_box(noise, outline) if has_box else None,
        noise_vertices=noise.matrix("vertices", None, n) if "vertices" in noise else None,
        unknowns=frozen([true.number(name, value) for name, value in estimates.items()]),
        mujoco=mujoco,
        schedule=_schedule(section, outline, dimension),
        lidar=parse_lidar(section, dimension),
    )


def _schedule(simulation: Section, outline: Outline, dimension: int) -> tuple[ScheduleEntry, ...]:
    given = simulation.raw("schedule", [])
    if not isinstance(given, (list, tuple)):
        cause = "expected a list of entries, such as [{duration: 5, target: [...]}]"
        raise simulation.error("schedule", cause)
    entries = tuple(
        _entry(simulation, f"schedule[{index}]", data, outline, dimension)
        for index, data in enumerate(given)
    )
    samples = sum(e.samples for e in entries)
    most = MAX_SCHEDULE_NUMBERS // len(outline.states)
    if samples > most:
        cause = f"a cycle of {samples:,} samples is over the limit of {most:,} for this plant"
        raise simulation.error("schedule", f"{cause}. Durations are in seconds.")
    return entries


def _entry(
    simulation: Section, key: str, data: object, outline: Outline, dimension: int
) -> ScheduleEntry:
    entry = Section(
        simulation.document, simulation.place(key), data, ("duration", *ACTIVITIES, *SCENE_KEYS)
    )
    given = [name for name in ACTIVITIES if name in entry]
    has_scene = any(name in entry for name in SCENE_KEYS)
    if len(given) > 1 or not (given or has_scene):
        found = " and ".join(given) or "none"
        raise simulation.error(key, f"give one of target, trajectory and desired. It has {found}.")
    duration = entry.number("duration", REQUIRED, (0, math.inf), "(]")
    period = outline.sample_time
    samples = round(min(duration / period, 1e18))
    if samples < 1:
        raise entry.error("duration", f"{duration:g} s is less than a sample of {period:g} s")
    parsed = ScheduleEntry(
        samples,
        obstacles=parse_scheduled_obstacles(entry, dimension, seconds=samples * period),
        limits=parse_scheduled_limits(entry, outline),
    )
    if "target" in entry:
        return replace(parsed, target=unit_state(entry, "target", outline))
    if "desired" in entry:
        return replace(parsed, desired=entry.vector("desired", outline.inputs))
    if "trajectory" not in entry:
        return parsed
    waypoints = entry.matrix("trajectory", None, len(outline.states))
    if len(waypoints) < 2:
        raise entry.error("trajectory", "it needs two waypoints or more. Give one as a target.")
    return replace(parsed, waypoints=waypoints)


def _mujoco(
    section: Section, outline: Outline, disturbances: list[str], unknowns: list[str]
) -> MujocoSettings:
    # Unlike Path's, this leaves an unknown user's ~ as it is.
    file = os.path.expanduser(section.text("file"))  # noqa: PTH111
    paths = [(Path(outline.source).parent / file).absolute(), Path(file).absolute()]
    settings = MujocoSettings(
        paths=tuple(dict.fromkeys(paths)),
        positions=_mapping(section, "positions", outline.states, "states"),
        velocities=_mapping(section, "velocities", outline.states, "states"),
        actuators=_mapping(section, "actuators", outline.inputs, "inputs"),
        forces=_mapping(section, "forces", disturbances, "disturbances", may_share=True),
        masses=_mapping(section, "masses", unknowns, "unknowns"),
    )
    mapped = [*settings.positions, *settings.velocities]
    for state in outline.states:
        if mapped and mapped.count(state) != 1:
            where = "both" if state in mapped else "neither"
            cause = f"each state is under either positions or velocities, but {state} is in {where}"
            raise section.error("positions", cause)
    for name in outline.inputs:
        if settings.actuators and name not in settings.actuators:
            raise section.error("actuators", f"each input needs an actuator, but {name} has none")
    return settings


def _mapping(
    mujoco: Section, key: str, names: Sequence[str], kind: str, may_share: bool = False
) -> dict[str, str]:
    section = _by_name(mujoco, key, names, kind)
    mapping: dict[str, str] = {}
    for name in filter(section.__contains__, names):
        part = section.text(name)
        if part in mapping.values() and not may_share:
            raise section.error(name, f"{part} is given for another of the {kind} already")
        mapping[name] = part
    return mapping


def _by_name(section: Section, key: str, names: Sequence[str], kind: str) -> Section:
    if not names and section.raw(key, None):
        raise section.error(key, f"the model has no {kind}")
    return section.section(key, names)
