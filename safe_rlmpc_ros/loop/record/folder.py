"""An output folder holds one whole run at every moment, and keeps the runs before it.

A run is several files, and no system call replaces several. So each name first becomes a link
through `.current`, one rename turns that to the new run, and the links give way to the files.
"""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.record.earlier import numbered, thin_out

CHECKPOINT = "parameters.json"
ORDERS = "orders.json"
SUMMARY = "summary.json"
TRAJECTORY = "trajectory.csv"
STABILITY = "stability.csv"
EVENTS = "events.jsonl"
STREAMS = (TRAJECTORY, STABILITY, EVENTS)
DESIRED = "desired.csv"
TRUTH = "truth.csv"
CLEARANCE = "clearance.csv"
# These have rows for only some samples, and a run without any lacks the file.
SIDE_TABLES = (DESIRED, TRUTH, CLEARANCE)
SCENES = "scenes.json"
REPORT = "report.html"
RUN_FILES = (CHECKPOINT, ORDERS, SUMMARY, *STREAMS, *SIDE_TABLES, SCENES, REPORT)
EARLIER_RUNS = "earlier_runs"
_DRAFT = ".draft"
_OUTGOING = ".outgoing"
_CURRENT = ".current"
_LINK = ".link"


@contextmanager
def held(folder: Path, alone: bool) -> Iterator[None]:
    """Make the folder, keep other writers out, and finish what a killed one left.

    Args:
        folder: The output folder.
        alone: For a writer that replaces the run. Those that append to it may share the folder.
    """
    if folder.exists() and not folder.is_dir():
        raise SafeRlmpcError(f"{folder}: --out is a file, and must name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "another run is writing here. Stop it, or choose another folder."
            raise SafeRlmpcError(f"{folder}: {cause}") from None
        except OSError:
            pass  # some network file systems have no locks
        _settle(folder)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def new_run(folder: Path) -> Iterator[Path]:
    """Yield an empty folder. If all goes well, its files then take the place of those in `folder`.

    Raises:
        SafeRlmpcError: If the files cannot be written. It names `folder`.
    """
    try:
        with held(folder, alone=True):
            draft = folder / _DRAFT
            draft.mkdir()
            try:
                yield draft
                _swap(folder)
            finally:
                _settle(folder)
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            raise
        cause = f"cannot be written: {error.strerror or error}. It holds no part of this run."
        raise SafeRlmpcError(f"{folder}: {cause}") from None


def keep_copy(folder: Path) -> None:
    """Copy the folder's run among the earlier ones, before something else is added to it."""
    outgoing = folder / _OUTGOING
    shutil.rmtree(outgoing, ignore_errors=True)
    outgoing.mkdir()
    try:
        for name in _present(folder):
            shutil.copy2(folder / name, outgoing / name)
        _archive(folder)
    finally:
        # Half a copy would keep a full disk full.
        shutil.rmtree(outgoing, ignore_errors=True)


def _present(folder: Path) -> list[str]:
    return [name for name in RUN_FILES if (folder / name).is_file()]


def _swap(folder: Path) -> None:
    draft = folder / _DRAFT
    outgoing = folder / _OUTGOING
    old = _present(folder)
    for path in (*draft.iterdir(), draft):
        _sync(path)
    outgoing.mkdir()
    if old:
        (folder / EARLIER_RUNS).mkdir(exist_ok=True)
    for name in old:
        try:
            os.link((folder / name).resolve(), outgoing / name)
        except OSError:
            shutil.copy2(folder / name, outgoing / name)
    try:
        _replace_by_link(folder, _CURRENT, _OUTGOING)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        _swap_without_links(folder, old)
        return
    for name in {*old, *_present(draft)}:
        _replace_by_link(folder, name, f"{_CURRENT}/{name}")
    _replace_by_link(folder, _CURRENT, _DRAFT)
    _sync(folder)


def _swap_without_links(folder: Path, old: list[str]) -> None:
    """On FAT, a kill may leave part of a run. It never leaves a mix, and loses no earlier one."""
    _archive(folder)
    for name in old:
        (folder / name).unlink()
    for name in _present(folder / _DRAFT):
        (folder / _DRAFT / name).replace(folder / name)


def _settle(folder: Path) -> None:
    """Put plain files in place of the links, whichever run those lead to, and tidy up."""
    current = folder / _CURRENT
    if current.is_symlink():
        run = folder / current.readlink()
        if run.name == _DRAFT:
            _archive(folder)
        for name in RUN_FILES:
            if (run / name).exists():
                (run / name).replace(folder / name)
            elif (folder / name).is_symlink() and not (folder / name).exists():
                (folder / name).unlink()
        current.unlink()
    (folder / _LINK).unlink(missing_ok=True)
    for name in (_DRAFT, _OUTGOING):
        shutil.rmtree(folder / name, ignore_errors=True)


def _archive(folder: Path) -> None:
    outgoing = folder / _OUTGOING
    if not _present(outgoing):
        return
    # The original is about to be overwritten, so a power cut must not find the copy unwritten.
    for path in (*outgoing.iterdir(), outgoing):
        _sync(path)
    earlier = folder / EARLIER_RUNS
    earlier.mkdir(exist_ok=True)
    last = max((int(path.name) for path in numbered(earlier)), default=0)
    outgoing.rename(earlier / f"{last + 1:04d}")
    _sync(earlier)
    with suppress(OSError):  # the run itself is safe, and the next one tries again
        thin_out(earlier, RUN_FILES, checkpoint=CHECKPOINT, events=EVENTS)


def _replace_by_link(folder: Path, name: str, target: str) -> None:
    (folder / _LINK).symlink_to(target)
    (folder / _LINK).replace(folder / name)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(*([OSError] if path.is_dir() else [])):  # not every file system syncs folders
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
