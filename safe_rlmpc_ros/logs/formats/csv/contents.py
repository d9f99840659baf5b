"""What a table holds, and the options with which it gives a problem's signals."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.cells import is_number
from safe_rlmpc_ros.logs.formats.csv.columns import read_numbers
from safe_rlmpc_ros.logs.formats.csv.header import open_table
from safe_rlmpc_ros.logs.formats.csv.layout import Layout, UnmatchedError, find_layout
from safe_rlmpc_ros.logs.formats.csv.matching import Wanted, wanted_by
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.options import TableOptions
from safe_rlmpc_ros.logs.streams import message_rate
from safe_rlmpc_ros.problem.schema import Outline


def describe_table(path: Path, options: TableOptions, outline: Outline | None) -> dict[str, Any]:
    """Return what `describe_log` does, for a table."""
    table = open_table(path)
    warnings: list[str] = []
    unlisted = set(range(len(table.header)))  # the columns without a number, and then the time's
    rows = 0
    for _, row in table.data_rows(warnings):
        unlisted -= {column for column in unlisted if is_number(row[column])}
        rows += 1
    layout, options = _likely_layout(table, options, outline, warnings)
    time = layout.time if layout else None
    times = np.zeros(0)
    if time is not None:
        seconds, _, _ = read_numbers(table, time, sources=[], warnings=[])
        assert seconds is not None
        times = seconds[np.isfinite(seconds)]
        unlisted.update(time.columns)
    topic = {
        "name": path.name,
        "type": "CSV",
        "messages": rows,
        "rate": message_rate(times),
        "stamped": time is not None,
        "fields": [name for index, name in enumerate(table.header) if index not in unlisted],
        "note": None,
    }
    return {
        "log": str(path),
        "messages": rows,
        "declared": None,
        "duration": float(np.ptp(times)) if len(times) else 0.0,
        "topics": [topic],
        "warnings": [
            warning if warning.startswith(str(path)) else f"{path}: {warning}"
            for warning in warnings
        ],
        "assumptions": layout.assumptions(table) if layout else [],
        "options": options.words(),
    }


def _likely_layout(
    table: Table, options: TableOptions, outline: Outline | None, warnings: list[str]
) -> tuple[Layout | None, TableOptions]:
    """Return the layout and its options, following the guesses that errors make about columns.

    Each error is added to `warnings`. The layout is None if an error has no guess.
    """
    try:
        signals = wanted_by(outline) if outline else [Wanted(name) for name in options.columns]
        return find_layout(table, signals, options), options
    except LogError as error:
        warnings.append(str(error))
        if not (isinstance(error, UnmatchedError) and error.guess):
            return None, options
        options = dataclasses.replace(options, columns={**options.columns, **error.guess})
        return _likely_layout(table, options, outline, warnings)
