"""Run the loop's nodes, and a simulated plant, as processes on ROS 2."""

import argparse
import importlib.util
import json
import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.cli import common, output
from safe_rlmpc_ros.cli.run_scene import judge_contacts
from safe_rlmpc_ros.errors import BAD_INPUT, SafeRlmpcError
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.record.checkpoint import load_checkpoint
from safe_rlmpc_ros.loop.record.folder import CHECKPOINT, SUMMARY, held
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.nodes.processes import STOP_SIGNALS, Process, describe
from safe_rlmpc_ros.nodes.processes.group import ProcessGroup
from safe_rlmpc_ros.nodes.processes.isolation import private_environment
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost, learning_steps, verifies_each_plan

DEFAULT_STEPS = 3000
# Samples a second that leave the learner time for each batch of a small plant.
DEFAULT_RATE = 150.0
MAX_RESTARTS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    common.add_parameters(parser)
    plant = parser.add_mutually_exclusive_group()
    plant.add_argument(
        "--no-plant", action="store_true", help="control a plant that something else runs"
    )
    plant.add_argument(
        "--speed",
        metavar="X",
        type=_speed,
        help=f"simulate at most X times real time (default: {DEFAULT_RATE:g} samples a second)",
    )
    parser.add_argument(
        "--sim-time", action="store_true", help="with --no-plant: follow the plant's /clock"
    )
    parser.add_argument(
        "--no-isolation",
        action="store_true",
        help="let the simulation use the shell's network settings, which may reach a robot",
    )
    common.add_steps(
        parser,
        None,
        f"samples to run (default: {DEFAULT_STEPS}, or two cycles of a longer schedule, "
        "or until Ctrl-C with --no-plant)",
    )
    common.add_seed(parser)
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="write the results here, after any earlier ones"
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the nodes until the steps are done or a signal comes, and print the outcome."""
    problem, parameters = common.load_vetted(arguments)
    if importlib.util.find_spec("rclpy") is None:
        raise SafeRlmpcError(
            "run needs ROS 2, and rclpy cannot be imported. Source your ROS installation, install "
            "safe_rlmpc_ros[ros], or use `simulate`, which needs no ROS."
        )
    _vet_checkpoint(problem, arguments)
    usual = 0 if arguments.no_plant else learning_steps(problem, DEFAULT_STEPS)
    steps = arguments.steps or usual
    if not arguments.no_plant:
        output.warn_of_simulated_cost(problem)
    with ExitStack() as stack:
        folder = arguments.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(held(folder, alone=False))
        signals = _catch_signals(stack)
        earlier = _summary(folder).get("steps", 0)
        is_isolated = not (arguments.no_plant or arguments.no_isolation)
        states = [state.topic for state in problem.signals.state]
        environment = private_environment(states, stack) if is_isolated else dict(os.environ)
        group = stack.enter_context(ProcessGroup(environment))
        status = _supervise(group, _processes(problem, arguments, folder, steps), folder, signals)
        if group.stop().get("supervisor") == BAD_INPUT:
            status = BAD_INPUT
        summary = _summary(folder)
        if status != BAD_INPUT and summary:
            summary["baseline_cost"] = None
            if not arguments.no_plant:
                judge_contacts(problem, folder, earlier, summary)
                done = summary["steps"] - earlier if signals or status else steps
                summary["baseline_cost"] = _baseline(problem, parameters, done, arguments, signals)
                # The plant node's clock starts one sample in.
                summary |= common.schedule_start(problem, problem.sample_time)
            write_atomically(folder / SUMMARY, json.dumps(summary, indent=1) + "\n")
            if arguments.out is not None and summary["steps"]:
                write_report(problem, folder)
            output.print_summary(summary, arguments.out)
    return status


def _baseline(
    problem: Problem,
    parameters: Parameters | None,
    steps: int,
    arguments: argparse.Namespace,
    signals: list[int],
) -> float | None:
    """Return the cost of as many steps without learning. A further signal gives it up."""
    # The plant node gives no preview of a trajectory, and its desired commands may time out.
    is_reproducible = all(entry.target is not None for entry in problem.simulation.schedule)
    # Where each plan is verified, this takes about as long as the run that was just stopped.
    if not is_reproducible or (signals and verifies_each_plan(problem)):
        return None
    known = len(signals)
    return baseline_cost(problem, parameters, steps, arguments.seed, lambda: len(signals) > known)


def _speed(text: str) -> float:
    if not 1e-6 <= float(text) <= 1e12:
        raise argparse.ArgumentTypeError(f"must be from 1e-6 to 1e12, not {text}")
    return float(text)


def _vet_checkpoint(problem: Problem, arguments: argparse.Namespace) -> None:
    if load_checkpoint(problem, arguments.out) is None:
        return
    checkpoint = arguments.out / CHECKPOINT
    if arguments.parameters and not checkpoint.samefile(arguments.parameters):
        raise SafeRlmpcError(
            f"{checkpoint}: an earlier run's parameters are here, and would be overwritten. Leave "
            "out --parameters to resume from them, or choose another --out."
        )


def _processes(
    problem: Problem, arguments: argparse.Namespace, folder: Path, steps: int
) -> dict[str, Process]:
    settings = {
        "problem": str(arguments.problem.absolute()),
        "overrides": arguments.overrides,
        "parameters": arguments.parameters and str(arguments.parameters.absolute()),
        "out": str(folder.absolute()),
        "seed": arguments.seed,
        "steps": steps,
        "use_sim_time": arguments.sim_time,
        "speed": arguments.speed or DEFAULT_RATE * problem.sample_time,
        # The progress bar reads the checkpoints.
        "checkpoint_period": 1.0,
    }
    return {process.name: process for process in describe(settings, not arguments.no_plant)}


def _catch_signals(stack: ExitStack) -> list[int]:
    """Return a list that collects stop signals, so that a second Ctrl-C cuts nothing short."""
    signals: list[int] = []
    for number in STOP_SIGNALS:
        before = signal.signal(number, lambda received, _: signals.append(received))
        stack.callback(_restore, number, before, signals)
    return signals


def _restore(number: int, handler: Any, signals: list[int]) -> None:
    signal.signal(number, signal.SIG_IGN if signals else handler)


def _supervise(
    group: ProcessGroup, processes: dict[str, Process], folder: Path, signals: list[int]
) -> int:
    """Run the nodes, restarting any that dies, until the controller is done; return the status."""
    from tqdm import tqdm

    controller = processes["controller"]
    steps = controller.parameters.get("steps", 0)
    earlier = _summary(folder).get("steps", 0)
    restarts = dict.fromkeys(processes, 0)
    for process in processes.values():
        group.start(process)
    tqdm.monitor_interval = 0  # a thread would make it unsafe to fork
    with tqdm(total=steps or None, unit="step", mininterval=_bar_interval()) as bar:
        while True:
            time.sleep(0.1)
            ended = group.ended()
            bar.update(max(_summary(folder).get("steps", 0) - earlier - bar.n, 0))
            if signals or ended.get("controller") == 0:
                bar.update(0 if signals or not steps else steps - bar.n)
                return 0
            for name, status in ended.items():
                restarts[name] += 1
                if status == BAD_INPUT:
                    return BAD_INPUT
                if name == "plant" or restarts[name] > MAX_RESTARTS:
                    bar.write(f"the {name} ended with status {status}", sys.stderr)
                    return 1
                bar.write(f"the {name} ended with status {status}; restarting it", sys.stderr)
                process = processes[name]
                if process is controller and steps:
                    rest = {**process.parameters, "steps": max(steps - bar.n, 1)}
                    process = replace(process, parameters=rest)
                group.start(process)


def _bar_interval() -> float:
    return 0.1 if sys.stderr.isatty() else 10.0


def _summary(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if isinstance(summary, dict) and isinstance(summary.get("steps"), int):
            return summary
    return {}
