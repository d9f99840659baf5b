"""The keys `body` and `obstacles`, and what the calls that change the scene are given."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.limits import signal_range
from safe_rlmpc_ros.problem.parsing.section import REQUIRED, Entries, Section, suggestion
from safe_rlmpc_ros.problem.schema import Outline, Problem
from safe_rlmpc_ros.scene.body import Body
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Plane, Shape, Sphere

MAX_OBSTACLES = 200
MAX_POINTS = 200_000
MAX_CORNERS = 32
# In metres. Beyond this, rounding would be as large as a clearance.
FURTHEST = 1e8
SHAPES = ("sphere", "box", "plane")
NO_BODY = (
    "the problem has no body, so nothing can keep clear of these. Name the states that place the "
    "robot, as in body: {position: [x, y], radius: 0.2}"
)


def parse_body(top: Section, outline: Outline) -> Body | None:
    """Validate `body`."""
    if "body" not in top:
        return None
    section = top.section("body", ("position", "radius", "heading", "footprint"))
    names = section.texts("position")
    position = tuple(_state_index(section, "position", name, outline) for name in names)
    if len(position) not in (2, 3) or len(set(position)) < len(position):
        raise section.error("position", "expected two or three different states, as in [x, y]")
    if "footprint" not in section:
        if "heading" in section:
            _state_index(section, "heading", section.text("heading"), outline)
        radius = section.number("radius", REQUIRED, (0, FURTHEST))
        return Body(position, radius, footprint=frozen(np.zeros((1, len(position)))))
    if len(position) != 2:
        raise section.error("footprint", "it needs a position of two states. Give a radius instead")
    footprint = section.matrix("footprint", None, 2)
    if not 3 <= len(footprint) <= MAX_CORNERS:
        cause = f"expected 3 to {MAX_CORNERS} corners, found {len(footprint)}"
        raise section.error("footprint", cause)
    heading = _state_index(section, "heading", section.text("heading"), outline)
    if heading in position:
        raise section.error("heading", "that state is part of the position")
    return Body(position, section.number("radius", 0, (0, FURTHEST)), footprint, heading)


def parse_obstacles(top: Section, dimension: int) -> tuple[Obstacle, ...]:
    """Validate `obstacles`, for a robot in 2 or 3 dimensions, or 0 if it has no shape."""
    given = top.raw("obstacles", {})
    if not isinstance(given, Mapping):
        example = "{pillar: {sphere: {center: [1, 0], radius: 0.2}}}"
        raise top.error("obstacles", f"expected each under its name, as in {example}")
    if given and not dimension:
        raise top.error("obstacles", NO_BODY)
    if len(given) > MAX_OBSTACLES:
        cause = f"{len(given):,} are over the limit of {MAX_OBSTACLES}. Give the rest as points"
        raise top.error("obstacles", cause)
    section = Section(top.document, top.place("obstacles"), dict(given), list(given))
    obstacles = []
    for name in given:
        entry = section.section(name, (*SHAPES, "speed"))
        speed = entry.number("speed", 0, (0, FURTHEST))
        obstacles.append(Obstacle(str(name), parse_shape(entry, dimension), speed))
    return tuple(obstacles)


def parse_shape(entry: Section, dimension: int) -> Shape:
    """Validate the one shape among the keys of `entry`."""
    kinds = [kind for kind in SHAPES if kind in entry]
    if len(kinds) != 1:
        place = entry.place("").rstrip(".")
        raise entry.document.error(place, f"expected exactly one of {', '.join(SHAPES)}")
    if "sphere" in entry:
        sphere = entry.section("sphere", ("center", "radius"))
        radius = sphere.number("radius", REQUIRED, (0, FURTHEST))
        return Sphere(_place(sphere, "center", dimension), radius)
    if "box" in entry:
        box = entry.section("box", ("center", "size", "yaw", "orientation"))
        size = _place(box, "size", dimension)
        if size.min() < 0:
            raise box.error("size", f"a side cannot be {size.min():g} long")
        return Box(_place(box, "center", dimension), size, _rotation(box, dimension))
    plane = entry.section("plane", ("point", "normal"))
    return Plane(_place(plane, "point", dimension), _unit(plane, "normal", dimension))


def given_obstacles(problem: Problem, given: Any) -> tuple[Obstacle, ...]:
    """Validate what `set_obstacles` is given."""
    return parse_obstacles(_call("set_obstacles", "obstacles", given), problem.dimension)


def given_points(problem: Problem, given: ArrayLike) -> Array:
    """Validate what `set_points` is given, and return it with shape (k, d).

    A robot in a plane ignores a point's height.
    """
    dimension = problem.dimension
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"set_points: they are not an array of numbers: {error}") from None
    if points.shape[:1] == (0,):
        return np.zeros((0, dimension))
    if not dimension:
        raise ProblemError(f"set_points: {NO_BODY}")
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise ProblemError(f"set_points: the shape is {points.shape}, but needs (k, {dimension})")
    if len(points) > MAX_POINTS:
        cause = f"{len(points):,} points are over the limit of {MAX_POINTS:,}. Thin them first"
        raise ProblemError(f"set_points: {cause}")
    if not np.abs(points).max() <= FURTHEST:
        row = int((np.abs(points) <= FURTHEST).all(axis=1).argmin())
        raise ProblemError(
            f"set_points: row {row} is {points[row].tolist()}, which is not finite or is over "
            f"{FURTHEST:g} m away. Leave out the rays that hit nothing"
        )
    return frozen(points[:, :dimension])


def given_limits(problem: Problem, given: Any) -> tuple[Array, Array]:
    """Validate what `set_limits` is given, and return the least and the greatest (s, a).

    The file's limit stays in force on a side that the entry leaves open or wider.
    """
    names = (*problem.states, *problem.inputs)
    section = _call("set_limits", "limits", given).section("limits", names)
    lower, upper = problem.limits.box
    for name in section:
        index = names.index(name)
        low, high = signal_range(section, name)
        outer = f"the problem file's {lower[index]:g} to {upper[index]:g}"
        if not low < high:
            raise section.error(
                name, f"the minimum of {low:g} is not below the maximum of {high:g}"
            )
        if low >= upper[index] or high <= lower[index]:
            raise section.error(name, f"{low:g} to {high:g} leaves nothing of {outer}")
        narrows = low > lower[index] or high < upper[index]
        widens = -math.inf < low < lower[index] or upper[index] < high < math.inf
        if widens and not narrows:
            raise section.error(name, f"{low:g} to {high:g} is wider than {outer}, which stays")
        lower[index] = max(lower[index], low)
        upper[index] = min(upper[index], high)
    return frozen(lower), frozen(upper)


def _call(function: str, key: str, given: Any) -> Section:
    """Return a call's argument as a section, so that it is validated as a file's keys are."""
    data = {key: dict(given) if isinstance(given, Mapping) else given}
    if given is None:
        raise ProblemError(
            f"{function}: expected a mapping by name. An empty one, {{}}, clears them"
        )
    return Section(Document(data, function, {}), "", data, (key,))


def _state_index(section: Section, key: str, name: str, outline: Outline) -> int:
    if name not in outline.states:
        raise section.error(key, f"{name!r} is not a state. {suggestion(name, outline.states)}")
    return outline.states.index(name)


def _place(section: Section, key: str, dimension: int) -> Array:
    vector = section.vector(key, dimension)
    if np.abs(vector).max() > FURTHEST:
        raise section.error(key, f"{np.abs(vector).max():g} m is over the limit of {FURTHEST:g} m")
    return vector


def _unit(section: Section, key: str, entries: Entries) -> Array:
    vector = section.vector(key, entries)
    length = math.hypot(*vector)
    if length < 1e-12:
        raise section.error(key, "every entry is zero, so it gives no direction")
    return frozen(vector / length)


def _rotation(box: Section, dimension: int) -> Array:
    """Return a box's axes as columns, from its `yaw` or its `orientation`, [x, y, z, w]."""
    if "orientation" not in box:
        yaw = box.number("yaw", 0)
        rotation = np.eye(dimension)
        rotation[:2, :2] = [[math.cos(yaw), -math.sin(yaw)], [math.sin(yaw), math.cos(yaw)]]
        return frozen(rotation)
    if dimension != 3 or "yaw" in box:
        raise box.error("orientation", "give a yaw, or in three dimensions this, but not both")
    x, y, z, w = _unit(box, "orientation", ("x", "y", "z", "w"))
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return frozen(np.eye(3) + 2 * w * cross + 2 * cross @ cross)
