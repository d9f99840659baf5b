"""What a scan costs a sample of diff_drive, from no points to 100,000."""

from __future__ import annotations

import time

import numpy as np
from scenarios.rooms import careless, random_room
from scenarios.scenes import DISC, FOOTPRINT, Trip, base_problem
from threadpoolctl import threadpool_limits

from benchmarks.support.common import print_table

RAYS = (0, 720, 10_000, 100_000)
SAMPLES = 240
ROOM = 0
TARGETS = ([3.4, 0.5, 0], [0.2, -0.4, 0])


def milliseconds(body: dict, has_driver: bool, rays: tuple[int, ...]) -> np.ndarray:
    """Return the processor's time for `set_points` and `step`, shape (rays, samples).

    The agents take turns, so that the machine's load affects them alike.
    """
    room = random_room(ROOM)
    problem = base_problem(body)
    trips = [Trip.of(problem, body, pose=(0.3, 0, 0)) for _ in rays]
    driver = careless(ROOM)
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


def rows(rays: tuple[int, ...] = RAYS) -> list[tuple]:
    """Return the median and the mean for each body, task and number of points."""
    found = []
    for name, body in (("disc", DISC), ("footprint", FOOTPRINT)):
        for task in ("filter", "targets"):
            times = milliseconds(body, task == "filter", rays)
            medians = np.median(times, axis=1)
            means = times.mean(axis=1)
            for count, median, mean in zip(rays, medians, means, strict=True):
                found.append((name, task, count, median, median / medians[0], mean / means[0]))
    return found


def main() -> None:
    """Print the table."""
    with threadpool_limits(1):
        print_table(
            "A sample of diff_drive in a cluttered room",
            ("Body", "Task", "Points", "Median, ms", "Over no points", "The same for the mean"),
            rows(),
        )


if __name__ == "__main__":
    main()
