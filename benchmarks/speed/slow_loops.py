"""What learning costs on plants that take thousands of samples to settle."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.common import ROOT, print_table, print_with_ratios
from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.simulation.plant import Plant

KILOHERTZ = ROOT / "test" / "data" / "kilohertz.yaml"
STIFF = ROOT / "test" / "data" / "stiff_motor.yaml"
CASES = {
    "double integrator, 1 kHz": (KILOHERTZ, []),
    "double integrator, 5 kHz": (KILOHERTZ, ["sample_time=0.0002"]),
    "stiff motor, 1 kHz": (STIFF, []),
    "AFTI-16, target past a limit": (
        ROOT / "config" / "afti16.yaml",
        ["cost.state_target=[0, 2, 0, 0]"],
    ),
}
STEPS = (1000, 3000, 10_000)
REPEATS = 3
NO_LEARNING = "learning.method=none"


def loop(case: str, steps: int, *overrides: str) -> tuple[float, float, float]:
    """Return a `SafeAgent` loop's seconds, its slowest step's, and the long-run cost at its end."""
    path, own = CASES[case]
    problem = load_problem(path, [*own, *overrides])
    start = time.perf_counter()
    slowest = 0.0
    agent = SafeAgent(problem)
    simulated = Plant(problem)
    for _ in range(steps):
        before = time.perf_counter()
        command = agent.step(simulated.state)
        slowest = max(slowest, time.perf_counter() - before)
        simulated.step(command)
    seconds = time.perf_counter() - start
    controller = agent.controller
    cost = controller.mpc.expected_cost(controller.monitor.evidence, problem.cost.state_target)
    return seconds, slowest, cost


def command(*overrides: str) -> float:
    """Return the seconds of `safe-rlmpc simulate` on the 1 kHz plant."""
    program = "import sys; from safe_rlmpc_ros.cli import main; sys.exit(main())"
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["simulate", str(KILOHERTZ), "--out", folder]
        arguments += [word for override in overrides for word in ("--set", override)]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, check=True)
        return time.perf_counter() - start


def loop_row(case: str, steps: int) -> tuple:
    """Return the medians of runs that take turns."""
    runs = [(loop(case, steps, NO_LEARNING), loop(case, steps)) for _ in range(REPEATS)]
    (without, _, first_cost), (seconds, slowest, cost) = np.median(runs, axis=0)
    return case, steps, without, seconds, seconds / without, 1e3 * slowest, first_cost, cost


def main() -> None:
    """Print the table of loops, and that of the command."""
    header = ("Without learning, s", "With, s", "Ratio")
    with threadpool_limits(1):
        print_with_ratios(
            "Learning on slow loops",
            ("Plant", "Steps", *header, "Slowest step, ms", "First cost", "Learned cost"),
            (loop_row(case, steps) for case in CASES for steps in STEPS),
            ratios=["Ratio"],
            labels=2,
        )
    runs = [(command(NO_LEARNING), command()) for _ in range(REPEATS)]
    without, seconds = np.median(runs, axis=0)
    print_table("`safe-rlmpc simulate` at 1 kHz", header[:2], [(without, seconds)])
    print(f"\nLearning takes {seconds / without:.2f} times as long.")


if __name__ == "__main__":
    main()
