"""What a scan costs a sample of diff_drive, from no points to 100,000."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator

import numpy as np
from scenarios.rooms import Room, careless, random_room, rectangle
from scenarios.scenes import DISC, FOOTPRINT, Trip, base_problem
from threadpoolctl import threadpool_limits

from benchmarks.support.common import print_with_ratios

RAYS = (0, 720, 10_000, 100_000)
SAMPLES = 160
BODIES = {"disc": DISC, "footprint": FOOTPRINT}
# In the bare room, a target takes the same path with a scan as without.
ROOMS = {"bare": Room([rectangle(1.75, 4.6, 2.4)]), "cluttered": random_room(0)}
TARGETS = ([3.4, 0.5, 0], [0.2, -0.4, 0])


def milliseconds(room: Room, body: dict, has_driver: bool, rays: tuple[int, ...]) -> np.ndarray:
    """Return the processor's time for `set_points` and `step`, shape (rays, samples).

    The agents take turns, so that the machine's load affects them alike.
    """
    problem = base_problem(body)
    trips = [Trip.of(problem, body, pose=(0.3, 0, 0)) for _ in rays]
    driver = careless(0)
    seconds = np.zeros((len(rays), SAMPLES))
    for sample in range(SAMPLES):
        desired = next(driver) if has_driver else None
        for index, (trip, count) in enumerate(zip(trips, rays, strict=True)):
            if not has_driver and sample % 80 == 0:
                trip.agent.set_target(TARGETS[sample // 80 % 2])
            points = room.scan(trip.base.pose, count or 720)
            start = time.process_time()
            if count:
                trip.agent.set_points(points)
            command = trip.agent.step(trip.base.pose, desired)
            seconds[index, sample] = time.process_time() - start
            trip.base.step(command)
    return 1e3 * seconds


def rows(rays: tuple[int, ...] = RAYS) -> Iterator[tuple]:
    """Yield the figures for each room, body, task and number of points."""
    for room, body, task in itertools.product(ROOMS, BODIES, ("filter", "targets")):
        # The large scans are slow to cast, and one room shows their growth.
        counts = rays if room == "bare" else rays[:2]
        times = milliseconds(ROOMS[room], BODIES[body], task == "filter", counts)
        medians = np.median(times, axis=1)
        means = times.mean(axis=1)
        for count, median, mean in zip(counts, medians, means, strict=True):
            yield room, body, task, count, median, median / medians[0], mean / means[0]


def main() -> None:
    """Print the table."""
    with threadpool_limits(1):
        print_with_ratios(
            "A sample of diff_drive with a scan",
            ("Room", "Body", "Task", "Points", "Median, ms", "Over no points", "Mean over theirs"),
            rows(),
            ratios=["Over no points", "Mean over theirs"],
            labels=4,
        )


if __name__ == "__main__":
    main()
