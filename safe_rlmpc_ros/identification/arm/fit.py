"""The fit that suits an arm's kind of command."""

from collections.abc import Sequence

from safe_rlmpc_ros.identification.arm.findings import Findings
from safe_rlmpc_ros.identification.arm.servos import identify_servos
from safe_rlmpc_ros.identification.arm.torques import identify_torques
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.robot.description import EFFORT
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.text import aligned


def identify_arm(
    recordings: Sequence[Recording], problem: Problem, document: Document
) -> tuple[Findings, list[str]]:
    """Return what the logs show, and the lines that say so."""
    robot = problem.robot
    assert robot is not None
    fit = identify_torques if robot.command == EFFORT else identify_servos
    findings = fit(recordings, problem, document)
    rows = [["joint", *findings.columns]]
    for index, joint in enumerate(robot.joints):
        rows.append([joint, *(f"{column[index]:.4g}" for column in findings.columns.values())])
    return findings, findings.lines + aligned(rows)
