"""The cart learns in a headless gz-sim, in lockstep with the nodes, and a report is written."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from tqdm import trange

from gazebo.rig.loop import Loop
from gazebo.rig.server import WORLDS
from gazebo.rig.world import World
from safe_rlmpc_ros.cli import output
from safe_rlmpc_ros.errors import SafeRlmpcError, explain
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.record.folder import SUMMARY
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost

NAME = "gazebo_cart"


def run(steps: int, out: Path) -> None:
    """Run that many samples, write the results into `out`, and print the outcome."""
    problem_file = WORLDS.parent / "config" / f"{NAME}.yaml"
    with (
        tempfile.TemporaryDirectory() as logs,
        World(WORLDS / f"{NAME}.sdf", Path(logs)) as world,
        Loop(world, problem_file, out.absolute(), disturbance={}) as loop,
    ):
        for _ in trange(steps, unit="step", disable=None):
            loop.run_sample()
        summary = loop.finish()
    summary["baseline_cost"] = baseline_cost(loop.problem, None, steps, seed=0)
    write_atomically(out / SUMMARY, json.dumps(summary, indent=1) + "\n")
    write_report(loop.problem, out)
    output.print_summary(summary, out)


def main() -> int:
    """Read the command line, run, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="samples to run")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error(f"--steps: must be 1 or more, not {arguments.steps}")
    try:
        run(arguments.steps, arguments.out)
    except SafeRlmpcError as error:
        print(explain(error), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
