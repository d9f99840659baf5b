"""What a fit of an arm returns, and how that goes into its problem file."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.robot.description import Range

# Where the file has no range, the estimate is taken to be right to within this share.
SPREAD = 0.5


@dataclass(eq=False)
class Findings:
    """The result of a fit.

    Attributes:
        keys: New values by their path under `robot`, such as "payload.mass.value".
        columns: For the printed table, one number for each joint under each title.
        lines: What is printed above that table.
        doubts: Warnings so grave that the result is not called valid.
    """

    keys: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Array] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def set_range(self, key: str, estimate: Array, given: Range | None, slack: float = 0.0) -> None:
        """Write a range that holds the estimate. One that the file gives is never narrowed.

        A new end is `SPREAD` of the estimate away from it, and `slack` more.
        """
        low = np.maximum((1 - SPREAD) * estimate - slack, 0.0)
        high = (1 + SPREAD) * estimate + slack
        if given is not None:
            is_below = estimate < given.low
            is_above = estimate > given.high
            if not (is_below | is_above).any():
                return
            self.warnings.append(f"robot.{key} did not hold every estimate, and was widened.")
            low = np.where(is_below, low, given.low)
            high = np.where(is_above, high, given.high)
        self.keys[key] = {"min": rounded(low), "max": rounded(high)}


def rounded(values: Array) -> list[float]:
    """Return four digits of each."""
    return [float(f"{value:.4g}") for value in values]


def is_given(document: Document, key: str) -> bool:
    """Say whether the file has a value at a path under `robot`."""
    section = document.data["robot"]
    for part in key.split("."):
        section = section.get(part) if isinstance(section, dict) else None
    return section is not None


def with_findings(document: Document, findings: Findings, out: Path) -> Document:
    """Return the document as the file `out`, in which relative paths still find their files."""
    robot = dict(document.data["robot"])
    for key, value in findings.keys.items():
        *parents, last = key.split(".")
        section = robot
        for part in parents:
            section[part] = dict(section.get(part) or {})
            section = section[part]
        section[last] = value

    def moved(name: str) -> str:
        if "://" in name or name.lstrip().startswith(("/", "~", "<")):
            return name
        return os.path.relpath(Path(document.source).parent.resolve() / name, out.parent.resolve())

    robot["urdf"] = moved(robot["urdf"])
    if robot.get("packages"):
        robot["packages"] = [moved(name) for name in robot["packages"]]
    return Document({**document.data, "robot": robot}, str(out))
