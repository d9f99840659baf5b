"""Run both examples of the paper, and print its numbers against ours."""

import argparse
from pathlib import Path

from safe_rlmpc_ros.cli import common
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.protocol.messages import Message, Proposal
from safe_rlmpc_ros.loop.record.folder import new_run
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.problem.loading import load_problem
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.resources import share_folder
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost, run_agent
from safe_rlmpc_ros.simulation.plant import Plant

# Stated here, so that the comparison stays the paper's whatever the defaults become.
PAPER_LEARNING = ("method=q_learning", "update=backtracking", "batch=20", "rate=0.1")
# The folder, the bundled problem, its learning settings and the number of steps.
EXAMPLES = (
    ("scalar_backtracking", "scalar", ("update=backtracking",), 600),
    ("scalar_constrained", "scalar", ("update=constrained",), 600),
    ("double_integrator", "double_integrator", PAPER_LEARNING, 3000),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("out/paper"),
        help="write the results here (default: out/paper)",
    )
    common.add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    """Write a folder with a report for each example, then the comparison and a picture."""
    from safe_rlmpc_ros.report import paper
    from safe_rlmpc_ros.report.findings import Findings
    from safe_rlmpc_ros.report.folder import read_run

    runs = []
    proposals = []
    for name, example, settings, steps in EXAMPLES:
        path = share_folder() / "config" / f"{example}.yaml"
        folder = arguments.out / name
        problem = load_problem(path, [f"learning.{setting}" for setting in settings])
        with new_run(folder) as draft:
            proposals += _simulate(problem, steps, arguments.seed, draft)
            page = write_report(problem, draft)
        print(folder / page.name, flush=True)
        runs.append(read_run(problem, folder))
    scalar = paper.scalar_rows(runs[0], runs[1], proposals[0].parameters)
    findings = Findings(runs[2])
    tables = (
        paper.as_table("Scalar example, section 7.1", scalar),
        paper.as_table("Double integrator, section 7.2", paper.double_integrator_rows(findings)),
    )
    paper.write_picture(findings, arguments.out / "double_integrator.png")
    write_atomically(arguments.out / "comparison.md", "\n\n".join(tables) + "\n")
    print("", *(table + "\n" for table in tables), sep="\n", end="")
    return 0


def _simulate(problem: Problem, steps: int, seed: int, folder: Path) -> list[Proposal]:
    """Record one run, and return its proposals, whose parameters the folder does not keep."""
    recorder = Recorder(problem, folder)
    proposals = []

    def listen(message: Message) -> None:
        recorder(message)
        if isinstance(message, Proposal):
            proposals.append(message)

    baseline = baseline_cost(problem, None, steps, seed)
    try:
        agent = SafeAgent(problem, seed, listener=listen, simulated=True)
        run_agent(agent, Plant(problem, seed), range(steps))
    finally:
        recorder.close(baseline_cost=baseline)
    return proposals
