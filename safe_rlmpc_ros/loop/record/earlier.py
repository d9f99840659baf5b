"""Keeps the earlier runs of an output folder within a bound, and loses nothing that was learned.

Runs are of three kinds, each with a bound of its own. So neither simulations, nor restarts that
learn nothing new, ever push out the tables of a robot's run. Of a run beyond the bound, only the
file with what it learned stays, where it was. Files are only removed, so a full disk does no harm.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

# Of each kind, so many runs stay whole, while they fit in so many bytes. The newest always does.
MOST_RUNS = 10
MOST_BYTES = 2**30
EVIDENCE_KEYS = ("count", "breaches", "dismissed", "contradictions")


class Kind(Enum):
    """Where a run learned what no older one holds."""

    ON_A_ROBOT = auto()
    IN_SIMULATION = auto()
    NOWHERE = auto()


@dataclass(frozen=True)
class _Run:
    """A folder, and the file in it that must stay, if there is one."""

    folder: Path
    kind: Kind
    learned: Path | None = None


def numbered(earlier: Path) -> list[Path]:
    """Return what has a run's name in the folder of earlier runs, the oldest first."""
    paths = [path for path in earlier.iterdir() if path.name.isdecimal()]
    return sorted(paths, key=lambda path: int(path.name))


def thin_out(earlier: Path, run_files: Collection[str], checkpoint: str, events: str) -> None:
    """Remove what is beyond the bound. A run that was renamed or added to is the user's, and stays.

    Args:
        earlier: The folder of earlier runs.
        run_files: The names of all the files that a run writes.
        checkpoint: Of those, the one with the parameters.
        events: The one with each switch of them.
    """
    seen: set[bytes] = set()
    folders = [folder for folder in numbered(earlier) if _is_untouched(folder, run_files)]
    runs = [_judged(folder / checkpoint, folder / events, seen) for folder in folders]
    counts: Counter[Kind] = Counter()
    sizes: Counter[Kind] = Counter()
    for run in reversed(runs):
        files = list(run.folder.iterdir())
        counts[run.kind] += 1
        sizes[run.kind] += sum(path.stat().st_size for path in files)
        is_within = counts[run.kind] <= MOST_RUNS and sizes[run.kind] <= MOST_BYTES
        if is_within or counts[run.kind] == 1:
            continue
        for path in files:
            if path != run.learned:
                path.unlink()
        if run.learned is None:
            run.folder.rmdir()


def _is_untouched(folder: Path, run_files: Collection[str]) -> bool:
    if folder.is_symlink() or not folder.is_dir():
        return False
    return all(
        path.name in run_files and path.is_file() and not path.is_symlink()
        for path in folder.iterdir()
    )


def _judged(checkpoint: Path, events: Path, seen: set[bytes]) -> _Run:
    """Return the run that two files belong to. `seen` has the digests of older runs' parameters."""
    folder = checkpoint.parent
    if checkpoint.exists():
        content = checkpoint.read_bytes()
        digest = hashlib.sha256(content).digest()
        kind = Kind.NOWHERE if digest in seen else _kind_of(content)
        seen.add(digest)
        return _Run(folder, kind, learned=None if kind is Kind.NOWHERE else checkpoint)
    # A supervisor that was killed before its first save has left its parameters only here.
    if events.exists():
        with events.open("rb") as lines:
            if any(line.startswith(b'{"event": "switch"') for line in lines):
                return _Run(folder, Kind.ON_A_ROBOT, learned=events)
    return _Run(folder, Kind.NOWHERE)


def _kind_of(parameters: bytes) -> Kind:
    """A robot's evidence counts as learned even before any update. A simulator's does not."""
    try:
        content = json.loads(parameters)
        evidence = content["evidence"]
        is_updated = content["version"] != 0
        if evidence.get("simulated"):
            return Kind.IN_SIMULATION if is_updated else Kind.NOWHERE
        has_evidence = any(evidence.get(key) for key in EVIDENCE_KEYS)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        # What this release cannot read may still be of use.
        return Kind.ON_A_ROBOT
    return Kind.ON_A_ROBOT if is_updated or has_evidence else Kind.NOWHERE
