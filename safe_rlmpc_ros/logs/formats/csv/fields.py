"""A message's field path, as the headers of exported topics spell it.

`pose.position.x` is `field.pose.position.x` to rostopic, and `/topic/pose/position/x` to
PlotJuggler. `data[0]` may be `data0`, `data_0` or `data.0`. `position[slider]` is `slider/position`
to PlotJuggler, whereas rostopic writes `position0`, `position1` and the names beside them.
"""

import re
from collections.abc import Sequence

from safe_rlmpc_ros.logs.formats.csv.names import folded, split_unit
from safe_rlmpc_ros.logs.formats.csv.sources import Source
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.problem.signals.paths import NAME_LISTS, Step, parse_path
from safe_rlmpc_ros.problem.signals.quaternions import EULER_ANGLES
from safe_rlmpc_ros.problem.signals.world_frame import ORIENTATION, WORLD_AXES

_INDEX = r"[._]?(?P<index>\d+)"


def dotted(text: str) -> str:
    """Return `odom.data.0` for `/Odom/data[0]`."""
    return ".".join(part for part in re.split(r"[/.\[\]~]", folded(text)) if part)


def find_field(table: Table, path: str) -> list[tuple[str, Source]]:
    """Return each source of the field, with the `dotted` prefix that its header has before it."""
    *parents, last = parse_path(path)
    found = _columns(table, _pattern([*parents, last]))
    if found:
        return [(match["prefix"] or "", Source((column,))) for column, match in found]
    if isinstance(last.key, str):
        return _joints(table, _pattern([*parents, Step(last.attribute, None)]), last.key)
    if last.attribute in EULER_ANGLES and last.key is None:
        return _quaternions(table, parents, last.attribute)
    if last.attribute in WORLD_AXES and last.key is None:
        return _world_vectors(table, parents, last.attribute)
    return []


def _pattern(steps: Sequence[Step]) -> str:
    """Return a regular expression for every `dotted` spelling of a field path."""
    parts = []
    for attribute, key in steps:
        name = re.escape(folded(attribute))
        if key is None:
            parts.append(name)
        elif isinstance(key, int):
            parts.append(rf"{name}[._]?{key}")
        else:
            joint = re.escape(dotted(key))
            parts.append(rf"(?:{name}\.{joint}|{joint}\.{name})")
    return r"\.".join(parts)


def _columns(table: Table, pattern: str) -> list[tuple[int, re.Match[str]]]:
    """Return the columns whose header ends in `pattern`, with or without a unit after it."""
    whole = re.compile(rf"(?:(?P<prefix>.*)\.)?{pattern}")
    found = []
    for column, cell in enumerate(table.header):
        match = whole.fullmatch(dotted(cell)) or whole.fullmatch(dotted(split_unit(cell)[0]))
        if match:
            found.append((column, match))
    return found


def _quaternions(table: Table, steps: Sequence[Step], angle: str) -> list[tuple[str, Source]]:
    """Return the sources of an Euler angle: each set of columns x, y, z and w below `steps`."""
    quaternions = _parts(table, steps, "xyzw")
    return [(prefix, Source(columns, angle=angle)) for prefix, columns in quaternions.items()]


def _world_vectors(table: Table, steps: Sequence[Step], axis: str) -> list[tuple[str, Source]]:
    """Return the sources of a world's axis: each vector below `steps` that has an orientation."""
    orientations = _parts(table, parse_path(ORIENTATION), "xyzw")
    return [
        (prefix, Source(columns + orientations[prefix], axis=axis))
        for prefix, columns in _parts(table, steps, "xyz").items()
        if prefix in orientations
    ]


def _parts(table: Table, steps: Sequence[Step], names: str) -> dict[str, tuple[int, ...]]:
    """Return the columns of those fields below `steps`, for each prefix that has them all."""
    columns: dict[str, dict[str, int]] = {}
    for name in names:
        for column, match in _columns(table, _pattern([*steps, Step(name, None)])):
            columns.setdefault(match["prefix"] or "", {})[name] = column
    return {
        prefix: tuple(parts.values())
        for prefix, parts in columns.items()
        if len(parts) == len(names)
    }


def _joints(table: Table, array: str, joint: str) -> list[tuple[str, Source]]:
    """Return the sources of a joint's entry, where numbered columns hold names and values."""
    names = {
        (match["prefix"], match["index"]): column
        for column, match in _columns(table, f"(?:{'|'.join(NAME_LISTS)}){_INDEX}")
    }
    entries: dict[str, list[tuple[int, int]]] = {}
    for column, match in _columns(table, array + _INDEX):
        name = names.get((match["prefix"], match["index"]))
        if name is not None:
            entries.setdefault(match["prefix"] or "", []).append((name, column))
    found = []
    for prefix, pairs in entries.items():
        seen = [value for name, value in pairs if joint in table.preview[name]]
        if seen:
            found.append((prefix, Source((seen[0],), joint=joint, entries=tuple(pairs))))
    return found
