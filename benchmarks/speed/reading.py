"""How reading a log scales: ten times the transitions, in processor time and peak memory.

    python -m benchmarks.speed.reading [--transitions 1000000] [--formats csv mcap sqlite3]

Times are medians of reads in fresh processes. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import resource
import struct
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.problem.parsing.outline import parse_outline

MAX_RATIO = 12
MAX_MEGABYTES = 500
JOINTS = "sensor_msgs/msg/JointState"
FORCE = "std_msgs/msg/Float64"
PROBLEM = {
    "version": 1,
    "sample_time": 0.1,
    "states": ["position", "velocity"],
    "inputs": ["force"],
    "signals": {
        "state": {"topic": "joints", "type": JOINTS, "fields": ["position[a]", "velocity[a]"]},
        "command": {"topic": "force", "type": FORCE},
    },
}


def write_log(path: Path, kind: str, transitions: int) -> None:
    """Write jittered samples: a stamped joint state, and an unstamped force 2 ms after it."""
    generator = np.random.default_rng(0)
    rows = generator.uniform(-1, 1, (transitions + 1, 4))
    rows[:, 0] = 1.7e9 + 0.1 * np.arange(len(rows)) + 0.003 * rows[:, 0]
    if kind == "csv":
        np.savetxt(path, rows, "%.17g", ",", header="time,position,velocity,force", comments="")
        return
    store = get_typestore(Stores.ROS2_HUMBLE)
    # CDR by hand, or writing would take most of the benchmark's time.
    joints = struct.Struct("<4siIIc3xII2s2xIdI4xdI")
    force = struct.Struct("<4sd")
    with Writer(path, version=9, storage_plugin=StoragePlugin[kind.upper()]) as writer:
        states = writer.add_connection("/joints", JOINTS, typestore=store)
        commands = writer.add_connection("/force", FORCE, typestore=store)
        for seconds, position, velocity, push in rows:
            stamp = round(seconds * 1e9)
            cdr = b"\0\1\0\0"
            header = (cdr, *divmod(stamp, 10**9), 1, b"\0")
            writer.write(
                states, stamp, joints.pack(*header, 1, 2, b"a", 1, position, 1, velocity, 0)
            )
            writer.write(commands, stamp + 2_000_000, force.pack(cdr, push))


def measure(path: Path) -> tuple[int, float, float]:
    """Return the transitions read, the processor seconds, and the process's peak megabytes."""
    outline = parse_outline(read_document(PROBLEM))
    start = time.process_time()
    transitions = read_log(path, outline).transitions
    seconds = time.process_time() - start
    return transitions, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a call's result. A fresh process has its own peak of memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare(kind: str, transitions: int, repeats: int) -> bool:
    """Print one format's figures, and return whether they meet the targets."""
    sizes = (transitions // 10, transitions)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("short", "long")]
        for path, size in zip(paths, sizes, strict=True):
            in_new_process(write_log, path, kind, size)
        # In turns, so that a change in the machine's load falls on both sizes.
        runs = np.array([[in_new_process(measure, path) for path in paths] for _ in range(repeats)])
    if (runs[:, :, 0] != sizes).any():
        sys.exit(f"{kind}: {runs[0, :, 0]} of {sizes} transitions were read")
    short, long = np.median(runs[:, :, 1], axis=0)
    megabytes = runs[:, 1, 2].max()
    print(
        f"{kind}: {short:.2f} s, then {long:.2f} s for {transitions:,} transitions: ratio "
        f"{long / short:.1f} (at most {MAX_RATIO}), {megabytes:.0f} MB (under {MAX_MEGABYTES})",
        flush=True,
    )
    return bool(long <= MAX_RATIO * short and megabytes < MAX_MEGABYTES)


def main() -> int:
    """Print one line a format."""
    parser = argparse.ArgumentParser(description="How reading a log scales.")
    parser.add_argument("--transitions", type=int, default=1_000_000)
    parser.add_argument("--formats", nargs="+", default=["csv", "mcap", "sqlite3"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    met = [compare(kind, arguments.transitions, arguments.repeats) for kind in arguments.formats]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
