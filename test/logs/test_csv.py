"""CSV logs as people save them give the clean file's transitions, or name the ambiguity."""

import re

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.contents import describe_log
from safe_rlmpc_ros.logs.reading import read_log

STATES, FORCES = logs.rollout(30)


@pytest.fixture
def clean(tmp_path):
    return logs.write_csv(tmp_path / "clean.csv", STATES, FORCES).read_text()


@pytest.fixture
def read(tmp_path):
    def read(content, **changes):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, logs.outline(**changes))

    return read


def with_cell(text, line, column, cell):
    rows = [row.split(",") for row in text.splitlines()]
    rows[line - 1][column] = cell
    return "\n".join(map(",".join, rows)) + "\n"


def continental(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le")
    },
    "code page in a title": lambda text: f"Prüfstand\n{text}".encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": continental,
    "excel hint": lambda text: "sep=;\n" + continental(text),
    "quoted decimal commas": lambda text: re.sub(
        r"[^,\n]+", lambda cell: '"' + cell[0].replace(".", ",") + '"', text
    ),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned": lambda text: text.replace(",", "   ").replace("\n", "\n  "),
    "padded": lambda text: text.replace(",", " , "),
    "capitals": str.upper,
    "seconds in the header": lambda text: text.replace("time", "Time [s]"),
    "numpy header": lambda text: "# " + text,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n,,,\n"),
    "trailing commas": lambda text: text.replace("\n", ",\n"),
    "title": lambda text: "Time, position and force\nrun,7\n\n" + text,
    "units row": lambda text: text.replace("force\n", "force\ns,m,m/s,N\n"),
    "other columns": lambda text: re.sub(r"(?m)^(?=.)", '"a, b",', text),
    "typeset minus": lambda text: text.replace("-", "−"),
    "cut short": lambda text: text + "3.0,0.1",
    "joined files": lambda text: text.replace("\n1.0,", "\ntime,position,velocity,force\n1.0,"),
    "dates": lambda text: re.sub(r"(?m)^(\d\.\d)\d*", r"2024-05-01T12:00:0\1Z", text),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_each_form_gives_the_clean_result(read, clean, form, tmp_path):
    logs.assert_true_transitions(read(SAVED_AS[form](clean)), STATES, FORCES, 29)
    (table,) = describe_log(tmp_path / "log.csv")["topics"]
    assert (table["messages"], table["rate"]) == (30, pytest.approx(10))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace(".", ","), ":2: the row has 8 cells.*Decimal commas"),
        (lambda text: with_cell(text, 5, 1, '"1,234"'), ":5: '1,234' here and .* ambiguous"),
        (lambda text: with_cell(text, 5, 1, "0.3 m"), ":5: position: '0.3 m' is not a number"),
        (lambda text: with_cell(text, 5, 1, "1_0"), ":5: position: '1_0' is not a number"),
        (lambda text: text.replace("\n0.5,", "\n"), ":7: the row has 3 cells"),
        (lambda text: text.replace("time", "time (days)"), ":1: 'days'.* no unit of time"),
        (lambda text: text.replace("velocity", "velocty"), "named velocity.*'velocty'"),
        (lambda text: text.replace("force", "position"), "columns 2 and 4 could each be position"),
        (lambda text: text.partition("\n")[2], "no column is named time.*--time-column 1"),
        (lambda text: text.partition("\n")[0], "No messages"),
        (lambda text: "", "No messages"),
        (lambda text: "x" * 2**21, ":1: the line is over the limit"),
        (lambda _: "time;position;velocity;force\n0;1,250;0;0\n1;980;0;0\n", ":2: .* thousands"),
        (lambda _: "time;position;velocity;force\n0;1.250;0;0\n1;980;0;0\n", ":2: .* thousands"),
    ],
)
def test_what_is_ambiguous_is_named(read, clean, spoil, cause):
    with pytest.raises(LogError, match=cause):
        read(spoil(clean))


def test_names_are_matched_as_text(read, clean):
    renamed = clean.replace("position,velocity", "'=x,höhe")
    assert read(renamed, states=["=x", "höhe"]).transitions == 29
    with pytest.raises(LogError, match="Save it as UTF-8"):
        read(renamed.encode("cp1252"), states=["=x", "höhe"])
    by_case = read(clean.replace("position,velocity", "x,X"), states=["X", "x"])
    assert (by_case.states == STATES[:, ::-1]).all()
    with pytest.raises(LogError, match="column 2 could be X or x"):
        read(clean.replace("position", "x"), states=["X", "x"])


@pytest.mark.parametrize("cell", ["", "nan", "#N/A", "-inf"])
@pytest.mark.parametrize(("column", "count"), [(0, 27), (1, 27), (3, 28)])
def test_a_missing_value_costs_only_its_own_transitions(read, clean, cell, column, count):
    recording = read(with_cell(clean, 12, column, cell))
    logs.assert_true_transitions(recording, STATES, FORCES, count)
    assert recording.dropped


def test_a_spreadsheet_s_error_in_the_first_cell_is_not_a_comment(read, clean):
    assert read(with_cell(clean, 2, 0, "#DIV/0!") + "# the end\n").dropped == {"unusable": 1}


def test_idle_rows_are_not_samples(read, clean):
    rows = [f"{row},optimal" for row in clean.splitlines()]
    rows[0] = rows[0].replace("optimal", "mode")
    rows[5] = rows[5].replace("optimal", "idle")
    rows.insert(21, "1.95,0,0,0,idle")  # between two samples, so time alone shows no break
    recording = read("\n".join(rows))
    logs.assert_true_transitions(recording, STATES, FORCES, 26)
    assert recording.dropped["idle"] == 2


def test_time_that_starts_again_is_a_new_run(tmp_path):
    path = logs.write_csv(tmp_path / "log.csv", STATES, FORCES, 0.1 * (np.arange(30) % 10))
    recording = read_log(path, logs.outline())
    logs.assert_true_transitions(recording, STATES, FORCES, 27)
    assert recording.dropped == {"clock_jump": 2}


def test_time_in_milliseconds_is_not_taken_for_seconds(tmp_path):
    path = logs.write_csv(tmp_path / "log.csv", STATES, FORCES, 100.0 * np.arange(30))
    with pytest.raises(LogError, match="time is in seconds"):
        read_log(path, logs.outline())
