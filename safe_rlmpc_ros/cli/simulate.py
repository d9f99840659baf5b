"""Run the learning loop against the simulated plant, in one process and without ROS."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from threading import Event
from typing import Any

from safe_rlmpc_ros.cli import common, output
from safe_rlmpc_ros.cli.interruption import first_interrupt_noted
from safe_rlmpc_ros.errors import INTERRUPTED, NotFiniteError
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.record.folder import new_run
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.simulation.advice import advice_on_run
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost, learning_steps, run_agent
from safe_rlmpc_ros.simulation.plant import Plant, require_sound_state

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
    problem, parameters = common.load_vetted(arguments)
    output.warn_of_simulated_cost(problem)
    steps = arguments.steps or learning_steps(problem, STEPS)
    plant = Plant(problem, arguments.seed)
    with ExitStack() as stack:
        draft = arguments.out and stack.enter_context(new_run(arguments.out))
        recorder = Recorder(problem, draft, judge=plant.judge)
        stack.callback(recorder.abandon)
        agent = SafeAgent(
            problem, arguments.seed, parameters=parameters, listener=recorder, simulated=True
        )
        interrupt = stack.enter_context(first_interrupt_noted())
        extra: dict[str, Any] = {"baseline_cost": None, "advice": []}
        try:
            run_agent(agent, plant, _steps_until(interrupt, steps))
            require_sound_state(problem, plant)
        except NotFiniteError as error:
            # The samples that led there are worth keeping.
            extra["error"] = str(error)
        else:
            seed = arguments.seed
            extra["baseline_cost"] = baseline_cost(
                problem, parameters, steps, seed, interrupt.is_set
            )
            if not interrupt.is_set():
                extra["advice"] = advice_on_run(problem, recorder.summary())
        recorder.close(**extra, **common.schedule_start(problem, 0.0))
        if draft is not None:
            write_report(problem, draft)
    if agent.learner.error:
        print(f"error: {agent.learner.error}", file=sys.stderr)
    if "error" in extra:
        if arguments.out is not None:
            print(output.results_line(arguments.out))
        raise NotFiniteError(extra["error"])
    output.print_summary({**recorder.summary(), **extra}, arguments.out)
    return INTERRUPTED if interrupt.is_set() else 0


def _steps_until(interrupt: Event, steps: int) -> Iterator[int]:
    from tqdm import trange

    for step in trange(steps, unit="step", disable=None):
        yield step
        if interrupt.is_set():
            return
