"""Vehicles on plants that are not their models: a path, whole days, a scene, and other models."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scenarios.vehicles import (
    BODY,
    NO_DRAG,
    NO_OBSTACLE,
    NOISY_POSE,
    RATES,
    Journey,
    along_the_path,
    car,
    car_with,
    careless_day,
    day_of_targets,
    met_by_a_walker,
    past_a_crate,
    through_motors,
    vehicle,
)

from benchmarks.support.common import print_table

SEEDS = range(3)
TARGETS = 12
DRIVER_SECONDS = 120.0
FAULTS = ("Broken limits", "Breaches", "Recovery")
PATH = ("Behind at 7 s (m)", "From the goal (cm)", "Median (ms)", "99th percentile / period")
SPEED = "model.equations.speed=motor * acceleration - (0.3 + rolling) * "
WIDE_LAGS = [f"model.unknowns.{name}_lag={{min: 0.1, max: 0.5}}" for name in ("speed", "turn")]


def sensors(**others: float) -> str:
    """Return the override for a noisy pose, and for other states with these errors."""
    entries = [f"{name}: {{noise: {noise}}}" for name, noise in others.items()]
    return f"sensors={{{', '.join([NOISY_POSE, *entries])}}}"


# Each is a bundled vehicle with some overrides, and its true rates.
VARIANTS = {
    "car without drag": (("car", NO_DRAG), partial(car, drag=0.0)),
    "car with quadratic drag": (
        ("car", f"{SPEED}speed * abs(speed)"),
        car_with(lambda speed: speed * abs(speed)),
    ),
    "car with dry friction": (
        ("car", f"{SPEED}sign(speed)"),
        car_with(lambda speed: np.clip(speed / 0.002, -1, 1)),
    ),
    "car that cannot reverse": (("car", "constraints.state_min=[-1, -1.2, null, 0, -0.4]"), car),
    "car with a delay of 2": (("car", "model.delay=2"), car),
    "car with noisy sensors": (("car", sensors(speed=0.02, steering=0.005)), car),
    "car with lagging motors": (
        ("car", "model.lag={min: 0.05, max: 0.12}"),
        through_motors(car, 0.11),
    ),
    "base with lags of 0.1 to 0.5 s": (("lagging_base", *WIDE_LAGS), RATES["lagging_base"]),
    "base with a noisy pose alone": (
        ("lagging_base", sensors(), "signals=null"),
        RATES["lagging_base"],
    ),
    "boat with noisy sensors": (
        ("boat", sensors(surge=0.02, sway=0.02, yaw_rate=0.02)),
        RATES["boat"],
    ),
    "ackermann with a noisy pose": (("ackermann", sensors()), RATES["ackermann"]),
    "ackermann with lagging motors": (
        ("ackermann", "model.lag={min: 0.1, max: 0.2}"),
        through_motors(RATES["ackermann"], 0.18),
    ),
}


def faults(journeys: list[Journey]) -> tuple[int, int, int]:
    """Return the counts that `FAULTS` names."""
    return (
        sum(journey.violations for journey in journeys),
        sum(journey.breaches for journey in journeys),
        sum(journey.modes["recovery"] for journey in journeys),
    )


def slowest_share(journeys: list[Journey]) -> float:
    """Return the 99th percentile of the controller's time, as a share of the sample time."""
    seconds = np.concatenate([journey.seconds for journey in journeys])
    return float(np.percentile(seconds, 99) / journeys[0].agent.problem.sample_time)


def path_rows(cases: dict[str, tuple], seconds: float) -> Iterator[tuple]:
    """Yield the worst figures over the seeds. With an odd one, commands leave before plans."""
    for name, (arguments, rates) in cases.items():
        problem = vehicle(*arguments)
        journeys = [along_the_path(problem, rates, seed, seed % 2 == 1, seconds) for seed in SEEDS]
        behind = max(7 - each.states[round(7 / problem.sample_time)][0] for each in journeys)
        miss = max(journey.distance_to((8, 0)) for journey in journeys)
        median = np.median(np.concatenate([journey.seconds for journey in journeys]))
        times = (float(1e3 * median), slowest_share(journeys))
        yield name, *faults(journeys), round(float(behind), 2), 100 * miss, *times


def day_rows() -> Iterator[tuple]:
    """Yield the figures of a day of targets and of one with a careless driver, together."""
    for name, rates in RATES.items():
        problem = vehicle(name)
        sent, misses = day_of_targets(problem, rates, seed=0, count=TARGETS)
        driven = careless_day(problem, rates, seed=0, seconds=DRIVER_SECONDS, is_node=True)
        journeys = [sent, driven]
        yield (
            name,
            *faults(journeys),
            100 * max(misses),
            driven.distance_driven,
            slowest_share(journeys),
        )


def scene_rows() -> Iterator[tuple]:
    """Yield the figures for crates, by shape and by lidar, and for walkers."""
    for name, rates in RATES.items():
        problem = vehicle(name, BODY, NO_OBSTACLE)
        passed = [past_a_crate(problem, rates, seed, by_lidar=seed % 2 == 1) for seed in SEEDS]
        met = [met_by_a_walker(problem, rates, seed) for seed in SEEDS]
        arrivals = sum(journey.distance_to((8, 0)) < 0.1 for journey, _ in passed)
        gap = min(gap for _, gap in passed)
        speeds = [float(speed) for _, speed in met if speed is not None]
        journeys = [journey for journey, _ in passed + met]
        crates = (f"{arrivals} of {len(passed)}", float(100 * gap))
        yield name, *faults(journeys), *crates, len(speeds), round(max(speeds, default=0.0), 4)


if __name__ == "__main__":
    bundled = {name: ((name,), rates) for name, rates in RATES.items()}
    print_table(
        "8 m at 1 m/s, round an obstacle",
        ("Vehicle", *FAULTS, *PATH),
        path_rows(bundled, seconds=13.0),
    )
    print_table(
        f"{TARGETS} targets, and {DRIVER_SECONDS:g} s of a careless driver",
        ("Vehicle", *FAULTS, "Worst miss (cm)", "Driven (m)", PATH[-1]),
        day_rows(),
    )
    print_table(
        "A crate that appears, and a walker who heads for the vehicle",
        ("Vehicle", *FAULTS, "Arrived", "Least gap (cm)", "Touches", "Fastest at a touch (m/s)"),
        scene_rows(),
    )
    print_table(
        "The same path with other models and sensors",
        ("Vehicle", *FAULTS, *PATH),
        path_rows(VARIANTS, seconds=18.0),
    )
