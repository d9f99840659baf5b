"""What a log holds: its topics, their rates, and the field paths that a problem can name."""

from pathlib import Path
from typing import Any

from safe_rlmpc_ros.logs.formats.bag.contents import describe_bag
from safe_rlmpc_ros.logs.formats.bag.records import is_bag
from safe_rlmpc_ros.logs.formats.csv.contents import describe_table
from safe_rlmpc_ros.logs.options import NO_OPTIONS, TableOptions
from safe_rlmpc_ros.problem.schema import Outline


def describe_log(
    path: Path, options: TableOptions = NO_OPTIONS, outline: Outline | None = None
) -> dict[str, Any]:
    """Return plain data: `messages` really read, `duration` in seconds, `topics` and `warnings`.

    A bag also has `signals`, as YAML or `None`. A table has `assumptions`, and the `options` with
    which it gives the signals of `outline`.
    """
    return describe_bag(path) if is_bag(path) else describe_table(path, options, outline)
