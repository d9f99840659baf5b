"""Keeps a node off Fast DDS's shared memory, unless its user has configured the transports.

There, each sender takes a lock in the receiver's queue. A process that is killed or frozen while
it holds the controller's stops the states for seconds. UDP shares no lock.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

TRANSPORTS = "FASTDDS_BUILTIN_TRANSPORTS"
DISCOVERY_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
# Fast DDS 3 renamed both the variable and the file that it looks for in the working directory.
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_PROFILE_FILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")
_LOCALHOST_PROFILE = Path(__file__).with_name("udp_localhost.xml")


def udp_only(environment: Mapping[str, str], middleware: str) -> dict[str, str]:
    """Return the variables to add to `environment` before ROS starts."""
    if "fastrtps" not in middleware or environment.get(TRANSPORTS, "") not in ("", "UDPv4"):
        return {}
    if environment.get(DISCOVERY_RANGE) != "LOCALHOST" or _has_own_discovery(environment):
        return {TRANSPORTS: "UDPv4"}
    # With this range ROS adds shared memory whatever is asked, so a profile sets the range instead.
    return {
        DISCOVERY_RANGE: "SYSTEM_DEFAULT",
        **dict.fromkeys(_profile_variables(), str(_LOCALHOST_PROFILE)),
        # Should the profile not load, the node must not reach the whole subnet.
        TRANSPORTS: "NONE",
    }


def _profile_variables() -> tuple[str, ...]:
    """Leave the old name out where Fast DDS 3 is loaded, since ROS then warns of it."""
    with suppress(OSError):
        if b"/libfastdds." in Path("/proc/self/maps").read_bytes():
            return _PROFILE_VARIABLES[:1]
    return _PROFILE_VARIABLES


def _has_own_discovery(environment: Mapping[str, str]) -> bool:
    return (
        any(environment.get(name) for name in (*_PROFILE_VARIABLES, "ROS_STATIC_PEERS"))
        or environment.get("ROS_LOCALHOST_ONLY") == "1"
        or any(Path(name).exists() for name in _PROFILE_FILES)
    )
