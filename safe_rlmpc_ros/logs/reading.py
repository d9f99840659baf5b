"""The one way in: any log to a recording."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.alignment.sampling import sample
from safe_rlmpc_ros.logs.formats.bag.records import is_bag
from safe_rlmpc_ros.logs.formats.bag.signal_topics import SignalStreams
from safe_rlmpc_ros.logs.formats.bag.topic_reader import TopicReader
from safe_rlmpc_ros.logs.formats.bag.transition_topic import TickLog
from safe_rlmpc_ros.logs.formats.csv.columns import read_csv
from safe_rlmpc_ros.logs.options import NO_OPTIONS, TableOptions
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.schema import Outline


def read_log(
    path: str | Path, outline: Outline, jitter: float = 0.25, options: TableOptions = NO_OPTIONS
) -> Recording:
    """Return a bag's or a CSV file's samples. It has no side effects, and its result pickles.

    Args:
        path: A bag's folder, a storage file, a ROS 1 bag or a CSV file.
        outline: The names, the sample time and the signals. A problem is an outline too.
        jitter: The share of the sample time by which an interval may differ from it.
        options: For a CSV file.

    Raises:
        LogError: With the file, the place and the cause.
    """
    path = Path(path)
    if not is_bag(path):
        return sample(read_csv(path, outline, options), outline, str(path), jitter)
    reader = TopicReader(path)
    ticks, signals = TickLog(reader, outline), SignalStreams(reader, outline)
    reader.run(tolerance=outline.sample_time)
    inventory = reader.inventory
    try:
        recording = ticks.recording(jitter)
        if recording is None or (recording.costs is None and signals.has_costs):
            recording = sample(signals.streams(), outline, str(path), jitter)
    except LogError as error:  # damage may be why a topic is missing
        raise LogError("\n".join([str(error), *inventory.warnings])) from None
    warnings = (*inventory.warnings, *recording.warnings)
    return replace(recording, messages=inventory.found - inventory.repeated, warnings=warnings)


def without_copies(recordings: Iterable[Recording]) -> list[Recording]:
    """Empty each recording that repeats an earlier one, which would count its evidence twice."""
    sources: dict[bytes, str] = {}
    kept = []
    for recording in recordings:
        digest = hashlib.sha256()
        for array in (recording.times, recording.states, recording.actions):
            digest.update(array.tobytes())
        key = digest.digest()
        if key in sources and recording.transitions:
            warning = f"{recording.source}: the same samples as {sources[key]}, so it was left out."
            recording = replace(recording.excluding(-1e300, 1e300), warnings=(warning,))
        sources.setdefault(key, recording.source)
        kept.append(recording)
    return kept
