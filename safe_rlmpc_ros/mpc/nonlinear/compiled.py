"""A CasADi function that gets compiled once it is used a lot, where a C compiler is at hand.

The compiler runs as a process of its own, so no sample waits for it. The compiled function does
the same operations in the same order, some ten times as fast.
"""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path

import casadi

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.symbolic import Batched

# By this many evaluations, compiling is likely to pay.
EVALUATIONS = 5000
# Higher levels take longer and gain nothing here. A fused multiply-add would round differently.
FLAGS = ("-Og", "-ffp-contract=off", "-fPIC", "-shared")


class Compiled:
    """Calls as the `Batched` that it wraps.

    Attributes:
        is_compiled: Whether the compiled function has taken over.
    """

    def __init__(self, interpreted: Batched) -> None:
        self._function, self.is_compiled = interpreted, False
        self._evaluations, self._has_started = 0, False
        self._job: tuple[subprocess.Popen[bytes], Path, weakref.finalize] | None = None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate at arguments of shape (..., size)."""
        if not self._has_started:
            self._evaluations += arguments[0].size // max(arguments[0].shape[-1], 1)
            if self._evaluations > EVALUATIONS:
                self.start()
        elif self._job is not None:
            self.collect(0.0)
        return self._function(*arguments)

    def start(self) -> None:
        """Start the compiler, unless that was done. Without one, nothing changes."""
        with self._lock, suppress(OSError, RuntimeError):
            has_started, self._has_started = self._has_started, True
            if has_started or (compiler := shutil.which(os.environ.get("CC") or "cc")) is None:
                return
            source = casadi.CodeGenerator("f.c")
            source.add(self._function.function)
            library = Path(tempfile.mkdtemp(prefix="safe-rlmpc-")) / "f.so"
            started: list[subprocess.Popen[bytes]] = []
            clean_up = weakref.finalize(self, _clean_up, started, library.parent)
            library.with_suffix(".c").write_text(source.dump(), encoding="ascii")
            process = subprocess.Popen(
                [compiler, *FLAGS, "f.c", "-o", library.name, "-lm"],
                cwd=library.parent,
                env={**os.environ, "TMPDIR": str(library.parent)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            started.append(process)
            self._job = (process, library, clean_up)

    def collect(self, seconds: float) -> None:
        """Take the compiled function into use, if it is ready within `seconds`."""
        with self._lock, suppress(subprocess.TimeoutExpired):
            if self._job is None:
                return
            process, library, clean_up = self._job
            if process.wait(seconds) == 0:
                # A temporary folder may be mounted so that nothing in it can run.
                with suppress(RuntimeError):
                    self._function = Batched(casadi.external("f", str(library)))
                    self.is_compiled = True
            self._job = None
            clean_up()


def _clean_up(started: list[subprocess.Popen[bytes]], folder: Path) -> None:
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    shutil.rmtree(folder, ignore_errors=True)
