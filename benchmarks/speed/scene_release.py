"""diff_drive among pillars, beside release 0.2.0, which knew them only as limits in its file.

Here the same pillars are also given at run time: as shapes, and as a lidar's points. A limit holds
at the samples, and the scene between them too. The agents take turns, each on its own true base,
and a sample is all of `SafeAgent.step` with the call that hands over the scan. So the slowest
samples are those in which the learner takes a step.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scenarios.rooms import Base, Room
from scenarios.scenes import DISC, Trip, base_problem
from threadpoolctl import threadpool_limits

from benchmarks.speed.release import released
from benchmarks.support.common import plant, print_table
from safe_rlmpc_ros import SafeAgent

COMMIT = "f29fec4"
RADIUS = 0.2  # m, of a pillar
PILLARS = ((1.5, 0.1), (0.8, -0.6), (2.4, 0.6))
GOALS = ((3.2, 0.0, 0.0), (0.0, 0.0, 0.0))
SAMPLES = 130  # for each goal
ARRIVED = 0.05  # m
SCANNED = "now, as 720 points"


def agents(release: ModuleType, pillars: tuple) -> dict[str, Any]:
    """Return an agent for each way to know the pillars. The release's comes first."""
    reach = RADIUS + DISC["radius"]
    limits = [f"(x - {x})^2 + (y - ({y}))^2 >= {reach}^2" for x, y in pillars]
    override = f"constraints.expressions={json.dumps(limits)}"
    file = Path(release.__file__).parents[1] / "config" / "diff_drive.yaml"
    with_shapes = SafeAgent(base_problem())
    spheres = ({"sphere": {"center": list(place), "radius": RADIUS}} for place in pillars)
    with_shapes.set_obstacles({f"pillar{index}": each for index, each in enumerate(spheres)})
    return {
        "release, as limits": release.SafeAgent(release.load_problem(file, [override])),
        "now, as limits": SafeAgent(plant("diff_drive", override)),
        "now, as shapes": with_shapes,
        SCANNED: SafeAgent(base_problem()),
    }


def rows(release: ModuleType, pillars: tuple) -> Iterator[tuple]:
    """Drive there and back, and yield each agent's figures."""
    room = Room(discs=[(complex(*place), RADIUS) for place in pillars])
    trips = {
        label: Trip(agent, Base((0, 0, 0), 0, 0), DISC)
        for label, agent in agents(release, pillars).items()
    }
    seconds = {label: [] for label in trips}
    under_way = dict.fromkeys(trips, 0)
    for goal in GOALS:
        for trip in trips.values():
            trip.agent.set_target(goal)
        for _ in range(SAMPLES):
            for label, trip in trips.items():
                points = room.scan(trip.base.pose) if label == SCANNED else None
                started = time.thread_time()
                if points is not None:
                    trip.agent.set_points(points)
                command = trip.agent.step(trip.base.pose)
                seconds[label].append(time.thread_time() - started)
                trip.gaps.append(room.gap(trip.base.step(command), DISC))
                under_way[label] += np.linalg.norm(trip.base.pose[:2] - goal[:2]) > ARRIVED
    theirs = np.median(next(iter(seconds.values())))
    for label, trip in trips.items():
        median, slow = np.percentile(seconds[label], [50, 99]).tolist()
        times = (1e3 * median, 1e3 * slow, f"{median / theirs:.1f}×")
        yield len(pillars), label, *times, int(under_way[label]), 1e3 * float(min(trip.gaps))


def main() -> None:
    """Print the table."""
    header = ("Pillars", "Known", "Median, ms", "99th, ms", "Median, over the release's")
    header += ("Samples under way", "Least gap, mm")
    with threadpool_limits(1), released(COMMIT) as release:
        if release is not None:
            table = (row for count in (1, 3) for row in rows(release, PILLARS[:count]))
            print_table(f"A base among pillars, beside commit {COMMIT}", header, table)


if __name__ == "__main__":
    main()
