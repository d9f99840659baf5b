"""Write report.html for an output folder, such as one that the launch file left."""

import argparse
from pathlib import Path

from safe_rlmpc_ros.cli import common
from safe_rlmpc_ros.problem.loading import load_problem
from safe_rlmpc_ros.report import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    parser.add_argument("folder", metavar="DIR", type=Path, help="the run's output folder")


def run(arguments: argparse.Namespace) -> int:
    """Write the page, and print where it is."""
    print(write_report(load_problem(arguments.problem, arguments.overrides), arguments.folder))
    return 0
