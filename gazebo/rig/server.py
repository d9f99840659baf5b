"""The gz-sim that install.sh puts in the cache, and the processes that run from it."""

import os
import secrets
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from safe_rlmpc_ros.errors import SafeRlmpcError

WORLDS = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
PREFIX = CACHE / "safe_rlmpc_ros" / "gz-sim"
# In seconds. Neither is a measure of speed: they only end what has hung.
PATIENCE = 120.0
LIFETIME = 1200


class RigError(SafeRlmpcError):
    """Gazebo, the bridge or a node did not do its part."""


def require_installation() -> None:
    """Raise `RigError` unless the pinned packages are installed."""
    installed = PREFIX / "packages.txt"
    pinned = Path(__file__).with_name("packages.txt")
    if not installed.is_file() or installed.read_bytes() != pinned.read_bytes():
        raise RigError(f"gz-sim is missing from {PREFIX}, or out of date. Run `make test-gazebo`.")


def gz_environment(home: Path) -> dict[str, str]:
    """Return a whole environment, in which gz-transport meets no other simulation or machine.

    It takes nothing from the shell, whose ROS libraries would be loaded in place of Gazebo's.
    """
    return {
        "PATH": os.pathsep.join([str(PREFIX / "bin"), os.defpath]),
        "HOME": str(home),
        "GZ_IP": "127.0.0.1",
        "GZ_PARTITION": f"safe_rlmpc_ros_{secrets.token_hex(8)}",
        "GZ_SIM_RESOURCE_PATH": str(WORLDS / "models"),
    }


@contextmanager
def running(
    command: Sequence[str | Path], environment: Mapping[str, str], log: Path, *descriptors: int
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a program until the block ends, or this process does. It inherits `descriptors`."""
    limits = ["setpriv", "--pdeathsig", "TERM", "timeout", "--signal", "KILL", str(LIFETIME)]
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*limits, *command],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            pass_fds=descriptors,
        )
    try:
        yield process
    finally:
        process.kill()
        # `timeout` has made a process group, unless it was killed before it got that far.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
