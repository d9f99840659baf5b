"""Run the learning loop against the simulated plant, in one process and without ROS."""

import argparse
import sys
from pathlib import Path

from safe_rlmpc_ros.cli import common
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.recorder import Recorder
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost, learning_steps, run_agent
from safe_rlmpc_ros.simulation.plant import Plant

STEPS = 3000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    common.add_parameters(parser)
    common.add_steps(
        parser,
        None,
        f"samples to run (default: {STEPS}, or more for a true cost or a long schedule)",
    )
    common.add_seed(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="write the results here")


def run(arguments: argparse.Namespace) -> int:
    """Simulate, write the results, and print the outcome."""
    from tqdm import trange

    problem, parameters = common.load_vetted(arguments)
    common.warn_of_simulated_cost(problem)
    steps = arguments.steps or learning_steps(problem, STEPS)
    plant = Plant(problem, arguments.seed)
    baseline = baseline_cost(problem, parameters, steps, arguments.seed)
    recorder = Recorder(problem, arguments.out, truth=lambda: plant.state)
    agent = SafeAgent(problem, arguments.seed, parameters=parameters, listener=recorder)
    try:
        run_agent(agent, plant, trange(steps, unit="step", disable=None))
    finally:
        recorder.close(baseline_cost=baseline, **common.schedule_start(problem, 0.0))
    if arguments.out is not None:
        write_report(problem, arguments.out)
    if agent.learner.error:
        print(f"error: {agent.learner.error}", file=sys.stderr)
    common.print_summary({**recorder.summary(), "baseline_cost": baseline}, arguments.out)
    return 0
