"""The Panda's time to be ready, its memory, and its samples beside mink.

Times are processor times. Both controllers meet the same simulated arm and the same seeded day.
"""

import resource
import subprocess
import sys

import numpy as np
from scenarios.arms import Day, Move, arm, careless_operator, targets, under_the_table

from benchmarks.speed.periods import timed
from benchmarks.support.arm_peers import MinkAgent, ruckig_time
from benchmarks.support.common import ROOT, print_table

FIRST_COMMAND = """
from safe_rlmpc_ros import SafeAgent, load_problem
problem = load_problem("config/arms/panda.yaml")
SafeAgent(problem).step(problem.simulation.initial_state)
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""
LEARNING_MOVES = 3
TIMED_MOVES = 6
OPERATOR_AIMS = 6


def readiness() -> tuple[float, float]:
    """Return a new process's seconds and peak megabytes, up to its first command."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    kilobytes = subprocess.check_output([sys.executable, "-c", FIRST_COMMAND], cwd=ROOT)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, int(kilobytes) * 1024 / 1e6


def work(day: Day) -> list[Move]:
    """Run the day, and return its timed moves."""
    targets(day, LEARNING_MOVES)
    day.generator = np.random.default_rng(1)
    moves = targets(day, TIMED_MOVES)
    under_the_table(day, seconds=2.0)
    careless_operator(day, OPERATOR_AIMS)
    return moves


def timed_work(day: Day) -> tuple[list[Move], list[float], list[float]]:
    """Return the moves, and the seconds of each sample: up to its command, and in all."""
    controller = day.agent.controller
    acting: list[float] = []
    reporting: list[float] = []
    controller.act = timed(controller.act, acting)
    controller.report = timed(controller.report, reporting)
    moves = work(day)
    return moves, acting, np.add(acting, reporting).tolist()


def milliseconds(seconds: list[float]) -> list[float]:
    """Return the median and the 99th percentile."""
    return (1000 * np.percentile(seconds, [50, 99])).tolist()


def main() -> None:
    """Print the tables."""
    print_table("The Panda's first command", ("Seconds", "Peak memory, MB"), [readiness()])
    problem = arm("panda")
    ours = Day(problem)
    moves, commands, samples = timed_work(ours)
    pairs = {(first.name, second.name) for first, second in ours.plant.physics.shapes.self_pairs}
    theirs = Day(problem, agent=MinkAgent(problem, pairs))
    their_moves = work(theirs)
    print_table(
        "One step",
        ("Step", "Median, ms", "99th percentile, ms"),
        [
            ("Ours, up to the command", *milliseconds(commands)),
            ("Our whole sample", *milliseconds(samples)),
            ("mink's solve", *milliseconds(theirs.agent.seconds)),
        ],
    )
    rows: list[tuple[object, ...]] = []
    for name, day, made in (("Ours", ours, moves), ("mink", theirs, their_moves)):
        mean = float(np.mean([move.seconds for move in made]))
        rows.append(
            (name, mean, day.modes.total(), dict(day.broken) or 0, 1000 * day.least_clearance)
        )
    least = [ruckig_time(problem.robot, move.start, move.target) for move in moves]
    rows.append(("Ruckig", float(np.mean(least)), "-", "-", "-"))
    header = ("Controller", "Mean move, s", "Samples", "Violations", "Least clearance, mm")
    print_table("The same day", header, rows)


if __name__ == "__main__":
    main()
