"""The `safe-rlmpc` command. Each subcommand is one module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from safe_rlmpc_ros import __version__
from safe_rlmpc_ros.cli.interruption import first_interrupt_noted
from safe_rlmpc_ros.errors import BAD_INPUT, INTERRUPTED, SafeRlmpcError, explain

COMMANDS = (
    "run",
    "simulate",
    "check",
    "validate",
    "inspect",
    "identify",
    "learn",
    "report",
    "reproduce",
)
CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status."""
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except (SafeRlmpcError, OSError) as error:
        print(explain(error), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _run(argv: Sequence[str]) -> int:
    from threadpoolctl import threadpool_limits

    parser = argparse.ArgumentParser(
        prog="safe-rlmpc", description="Improve a robust MPC while it runs, within its limits."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    # A command loads only its own libraries. The list of commands needs them all.
    names = argv[:1] if argv and argv[0] in COMMANDS else COMMANDS
    # A library that is interrupted while it loads may report anything, or swallow the Ctrl-C.
    with first_interrupt_noted() as interrupt:
        modules = {name: importlib.import_module(f"{__name__}.{name}") for name in names}
    if interrupt.is_set():
        return INTERRUPTED
    for name, module in modules.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    # A name that the terminal cannot show must not end a run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The matrices are small, so more threads only add delay, and rounding that varies.
    with threadpool_limits(1):
        return int(arguments.run(arguments))
