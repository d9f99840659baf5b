"""`report.html`: a verdict on a run, and the figures behind it."""

from pathlib import Path

from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.loop.record.folder import REPORT
from safe_rlmpc_ros.problem.schema import Problem


def write_report(problem: Problem, folder: str | Path) -> Path:
    """Write `report.html` into an output folder, from that folder's files alone.

    Raises:
        LogError: If the files are missing or malformed, or belong to another problem.
    """
    # Imported here, so that a process that writes no report never loads matplotlib.
    from safe_rlmpc_ros.report.folder import read_run
    from safe_rlmpc_ros.report.page import page

    path = Path(folder) / REPORT
    write_atomically(path, page(read_run(problem, Path(folder))))
    return path
