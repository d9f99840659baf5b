"""Show a log's topics, types, rates and numeric fields."""

import argparse
import json
import shlex
import textwrap
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.cli import output
from safe_rlmpc_ros.cli.log_arguments import add_table_options, table_options
from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.problem.parsing.outline import parse_outline
from safe_rlmpc_ros.resources import find_problem
from safe_rlmpc_ros.text import counted, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("log", type=Path, metavar="LOG", help="a bag's folder or file, or a CSV")
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    parser.add_argument(
        "--problem", metavar="FILE", type=find_problem, help="look for its signals in a CSV file"
    )
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> int:
    """Read the whole log, and print what it holds."""
    from safe_rlmpc_ros.logs.contents import describe_log

    outline = parse_outline(read_document(arguments.problem)) if arguments.problem else None
    contents = describe_log(arguments.log, table_options(arguments), outline)
    words = [str(arguments.problem or "problem.yaml"), str(arguments.log), "--out", "fitted.yaml"]
    words += contents.get("options", [])
    contents["command"] = shlex.join(["safe-rlmpc", "identify", *words])
    print(json.dumps(contents, indent=2) if arguments.json else _as_text(contents))
    for warning in contents["warnings"]:
        output.warn(printable(warning))
    return 0


def _as_text(contents: dict[str, Any]) -> str:
    lines = [f"{contents['log']}: {contents['messages']:,} messages in {contents['duration']:g} s"]
    for topic in contents["topics"]:
        facts = [counted(topic["messages"], "message")]
        if topic["rate"]:
            facts.append(f"{topic['rate']:.4g} Hz")
        if topic["fields"]:
            facts.append("stamped" if topic["stamped"] else "no stamps")
        lines += ["", f"{topic['name']}  {topic['type']}  ({', '.join(facts)})"]
        lines += textwrap.wrap(
            topic["note"] or ", ".join(topic["fields"]),
            width=100,
            initial_indent="    ",
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    if contents.get("assumptions"):
        lines += ["", *contents["assumptions"]]
    if contents.get("signals"):
        lines += ["", "# For the problem file. Keep what your model needs."]
        lines += contents["signals"].splitlines()
    lines += ["", contents["command"]]
    # Names come from the log, and must not reach the terminal as control sequences.
    return "\n".join(map(printable, lines))
