"""Judges a run on ROS against the simulated plant's true scene, which no other node knows."""

import csv
import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.protocol.tick import VIOLATION
from safe_rlmpc_ros.loop.record.folder import CLEARANCE, EVENTS
from safe_rlmpc_ros.loop.record.streams import CLEARANCE_HEADER, distance_cell
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.simulation.physics import physics_type
from safe_rlmpc_ros.simulation.world import World
from safe_rlmpc_ros.simulation.world.contact import Encounter


def judge_contacts(problem: Problem, folder: Path, first: int, summary: dict[str, Any]) -> None:
    """Add the true clearance and any contact to the folder's files, and to `summary`.

    The plant is taken to move straight from each recorded state to the next. With `sensors` those
    are not the true states, so the controller's own view stays.

    Args:
        problem: The plant.
        folder: The output folder, after the nodes have ended.
        first: The trajectory's first row of this run.
        summary: As the supervisor left it.
    """
    from safe_rlmpc_ros.report.folder import read_run

    if problem.sensors or not problem.dimension:
        return
    run = read_run(problem, folder)
    found = _encounters(run, first)
    if not any(found.values()):
        return
    table = _read_rows(folder / CLEARANCE)
    events = []
    touched_before: list[str] = []
    for row, encounters in found.items():
        time = float(run.stamps[row])
        cells = table.setdefault(row, [time, row, "", "", 0, 0])
        clearance = min((each.distance for each in encounters), default=math.inf)
        touched = list(dict.fromkeys(each.name for each in encounters if each.is_violation))
        cells[3] = distance_cell(clearance)
        if touched and not int(cells[5]):
            cells[5] = len(touched)
            summary["scene_violations"] = summary.get("scene_violations", 0) + 1
            summary["violations"] += int(run.margin[row] >= VIOLATION)
        for name in touched:
            if name not in touched_before:
                events.append({"event": "broken", "time": time, "step": row + 1, "name": name})
        touched_before = touched
    distances = [cells[3] if cells[3] != "" else cells[2] for cells in table.values()]
    summary["least_clearance"] = min(float(each) for each in distances if each != "")
    _write_rows(folder / CLEARANCE, table)
    with (folder / EVENTS).open("a", encoding="utf-8") as file:
        file.writelines(json.dumps(event) + "\n" for event in events)


def _encounters(run: Run, first: int) -> dict[int, list[Encounter]]:
    problem = run.problem
    world = World(problem, physics_type(problem)(problem, 0), seed=0)
    # The plant node's clock starts one sample in.
    samples = np.round(run.stamps / problem.sample_time).astype(int) - 1
    found = {}
    for row in range(first, run.steps):
        follows = row > first and samples[row] == samples[row - 1] + 1
        path = run.states[row - int(follows) : row + 1]
        found[row] = world.encounters(int(samples[row]), path)
    return found


def _read_rows(path: Path) -> dict[int, list[Any]]:
    """Return the table's whole rows, by step."""
    if not path.exists():
        return {}
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.reader(file) if len(row) == len(CLEARANCE_HEADER) and row[-1]]
    return {int(row[1]): row for row in rows if row[1].isdecimal()}


def _write_rows(path: Path, table: dict[int, list[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(CLEARANCE_HEADER)
    writer.writerows(table[step] for step in sorted(table))
    write_atomically(path, text.getvalue())
