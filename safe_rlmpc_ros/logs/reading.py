"""Reading a log of any format as a recording."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.files import read_text
from safe_rlmpc_ros.logs.alignment.sampling import sample
from safe_rlmpc_ros.logs.formats.bag.records import is_bag
from safe_rlmpc_ros.logs.formats.bag.signal_topics import CLOCK, SignalStreams
from safe_rlmpc_ros.logs.formats.bag.topic_reader import TopicReader
from safe_rlmpc_ros.logs.formats.bag.transition_topic import TickLog
from safe_rlmpc_ros.logs.formats.csv.columns import read_csv
from safe_rlmpc_ros.logs.formats.csv.joining import group_tables, joined_name, read_joined
from safe_rlmpc_ros.logs.options import NO_OPTIONS, TableOptions
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.loop.record.folder import STREAMS, SUMMARY
from safe_rlmpc_ros.problem.schema import Outline


def group_logs(
    paths: Sequence[Path], outline: Outline, options: TableOptions = NO_OPTIONS
) -> list[Path | tuple[Path, ...]]:
    """Return what to give `read_log`: each log, with the CSV files that make one as a tuple."""
    tables = [path for path in paths if not is_bag(path)]
    if len(tables) < 2:
        return list(paths)
    logs: list[Path | tuple[Path, ...]] = []
    groups = {path: files for files in group_tables(tables, outline, options) for path in files}
    for path in paths:
        if path not in groups:
            logs.append(path)
        elif groups[path] not in logs:
            logs.append(groups[path])
    return logs


def read_log(
    path: str | Path | tuple[Path, ...],
    outline: Outline,
    jitter: float = 0.25,
    options: TableOptions = NO_OPTIONS,
) -> Recording:
    """Return a bag's or a CSV file's samples. It has no side effects, and its result pickles.

    Args:
        path: A bag's folder, a storage file, a ROS 1 bag, a CSV file, or CSV files to join.
        outline: The names, the sample time and the signals. A problem is an outline too.
        jitter: The share of the sample time by which an interval may differ from it.
        options: For a CSV file.

    Raises:
        LogError: With the file, the place and the cause.
    """
    if isinstance(path, tuple):
        return sample(read_joined(path, outline, options), outline, joined_name(path), jitter)
    path = Path(path)
    if is_bag(path):
        return _read_bag(path, outline, jitter)
    recording = sample(read_csv(path, outline, options), outline, str(path), jitter)
    return replace(recording, is_simulated=_is_from_simulation(path))


def _read_bag(path: Path, outline: Outline, jitter: float) -> Recording:
    """Read the controller's own `transition` topic if the bag has it, or else `signals`."""
    reader = TopicReader(path)
    ticks = TickLog(reader, outline)
    signals = SignalStreams(reader, outline)
    reader.run(tolerance=outline.sample_time)
    inventory = reader.inventory
    try:
        recording = ticks.recording(jitter)
        if recording is None or (recording.costs is None and signals.has_costs):
            recording = sample(signals.streams(), outline, str(path), jitter)
    except LogError as error:  # damage may be why a topic is missing
        raise LogError("\n".join([str(error), *inventory.warnings])) from None
    warnings = (*inventory.warnings, *recording.warnings)
    is_simulated = ticks.is_simulated or CLOCK.topic in inventory.topics
    messages = inventory.found - inventory.repeated
    return replace(recording, messages=messages, warnings=warnings, is_simulated=is_simulated)


def _is_from_simulation(path: Path) -> bool:
    """Say whether a table is a run's own, and that run's summary calls it simulated."""
    with suppress(LogError, ValueError, AttributeError, RecursionError):
        summary = json.loads(read_text(path.with_name(SUMMARY), 2**24, LogError))
        return path.name in STREAMS and summary.get("simulated") is True
    return False
