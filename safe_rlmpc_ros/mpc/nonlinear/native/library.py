"""Compiles the C files of this folder, and keeps the result in the user's cache."""

import ctypes
import fcntl
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from safe_rlmpc_ros.mpc.nonlinear import constants

FOLDER = Path(__file__).parent
# No fast-math: a NaN must survive until it fails a check.
FLAGS = (
    "-O2",
    "-std=gnu11",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-fvisibility=hidden",
    "-fPIC",
    "-shared",
)
# The first that the compiler accepts.
TUNINGS = (("-march=native", "-ftree-vectorize"), ("-mcpu=native",), ())
TIME_LIMIT = 120.0


class NotCompiledError(Exception):
    """Says why the C cannot be used."""


def load_library() -> ctypes.CDLL:
    """Return the library for this machine, compiled with `$CC` or `cc` if that is not yet done."""
    command = _command()
    with suppress(OSError, RuntimeError):
        return _from_cache(command)
    try:
        with tempfile.TemporaryDirectory(prefix="safe-rlmpc-") as folder:
            return ctypes.CDLL(str(_compile(command, Path(folder))))
    except OSError as error:
        raise NotCompiledError(f"the library cannot be stored or loaded: {error}") from None


def _command() -> list[str]:
    try:
        name, *options = shlex.split(os.environ.get("CC", "")) or ["cc"]
    except ValueError as error:
        raise NotCompiledError(f"$CC is no command: {error}") from None
    compiler = shutil.which(name)
    if compiler is None:
        raise NotCompiledError(f"the C compiler '{name}' was not found")
    macros = [f"-D{key}={value!r}" for key, value in vars(constants).items() if key.isupper()]
    return [str(Path(compiler).absolute()), *options, *FLAGS, *macros]


def _from_cache(command: list[str]) -> ctypes.CDLL:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "safe_rlmpc_ros"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    stem = _fingerprint(command)
    # The nodes start together, and only one of them need compile.
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for path in folder.glob(f"{stem}-*.so"):
            # A power cut may have damaged it.
            if path.stem == f"{stem}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
            path.unlink()
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = _compile(command, Path(scratch))
            path = built.rename(folder / f"{stem}-{_digest(built.read_bytes())}.so")
        return ctypes.CDLL(str(path))


def _fingerprint(command: list[str]) -> str:
    """Name the sources, the compiler and the processor, since machines may share a home."""
    features: list[str] = []
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as lines:
        features = re.findall(r"^(?:flags|Features).*", lines.read(8192), re.MULTILINE)[:1]
    machine = (platform.machine(), platform.libc_ver(), features or platform.node())
    sources = [path.read_text("utf-8") for path in sorted(FOLDER.glob("*.[ch]"))]
    return _digest(repr((command, Path(command[0]).stat().st_mtime, machine, sources)).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _compile(command: list[str], folder: Path) -> Path:
    library = folder / "kernels.so"
    sources = sorted(map(str, FOLDER.glob("*.c")))
    for tuning in TUNINGS:
        try:
            result = subprocess.run(
                [*command, *tuning, *sources, "-o", str(library), "-lm"],
                env={**os.environ, "TMPDIR": str(folder)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TIME_LIMIT,
                check=False,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            cause = getattr(error, "strerror", f"it took over {TIME_LIMIT:g} s")
            raise NotCompiledError(f"{command[0]} failed: {cause}") from None
        if result.returncode == 0:
            return library
    lines = result.stderr.decode(errors="replace").splitlines() or [f"status {result.returncode}"]
    cause = next((line for line in lines if "error" in line), lines[-1])
    raise NotCompiledError(f"{command[0]} failed: {cause}")
