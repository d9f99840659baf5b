"""Keeps a node off Fast DDS's shared memory, unless its user has configured the transports.

There, each sender takes a lock in the receiver's queue. A process that is killed or frozen while
it holds the controller's stops the states for seconds. UDP shares no lock.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from safe_rlmpc_ros.nodes.processes.isolation import SHELL_LOCALHOST_ONLY

TRANSPORTS = "FASTDDS_BUILTIN_TRANSPORTS"
DISCOVERY_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
# Fast DDS 3 renamed both the variable and the file that it looks for in the working directory.
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_PROFILE_FILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")
_LOCALHOST_PROFILE = Path(__file__).with_name("udp_localhost.xml")
_LOOPBACK_PROFILE = Path(__file__).with_name("udp_loopback.xml")


def udp_only(environment: Mapping[str, str], middleware: str) -> dict[str, str]:
    """Return the variables to add to `environment` before ROS starts."""
    if "fastrtps" not in middleware or environment.get(TRANSPORTS, "") not in ("", "UDPv4"):
        return {}
    if environment.get(DISCOVERY_RANGE) != "LOCALHOST" or _has_own_discovery(environment):
        return {TRANSPORTS: "UDPv4"}
    # With this range ROS adds shared memory whatever is asked, so a profile sets the range instead.
    return _with_profile(_LOCALHOST_PROFILE)


def loopback_only(environment: Mapping[str, str], middleware: str) -> dict[str, str]:
    """Return the variables to add to an isolated simulation's environment before ROS starts.

    ROS's own range LOCALHOST still listens on every interface.
    """
    if "fastrtps" not in middleware:
        return {}
    profile = _LOOPBACK_PROFILE
    if _is_loaded("libfastrtps.so.2.6") and environment.get(SHELL_LOCALHOST_ONLY) != "1":
        # Held to loopback, Humble's Fast DDS ignores a local terminal that is not.
        profile = _LOCALHOST_PROFILE
    # ROS_LOCALHOST_ONLY would add transports to the profile's.
    return {**_with_profile(profile), "ROS_LOCALHOST_ONLY": ""}


def _with_profile(profile: Path) -> dict[str, str]:
    return {
        DISCOVERY_RANGE: "SYSTEM_DEFAULT",
        **dict.fromkeys(_profile_variables(), str(profile)),
        # Should the profile not load, the node must not reach the whole subnet.
        TRANSPORTS: "NONE",
    }


def _profile_variables() -> tuple[str, ...]:
    """Leave the old name out where Fast DDS 3 is loaded, since ROS then warns of it."""
    return _PROFILE_VARIABLES[:1] if _is_loaded("libfastdds.") else _PROFILE_VARIABLES


def _is_loaded(library: str) -> bool:
    with suppress(OSError):
        return f"/{library}".encode() in Path("/proc/self/maps").read_bytes()
    return False


def _has_own_discovery(environment: Mapping[str, str]) -> bool:
    return (
        any(environment.get(name) for name in (*_PROFILE_VARIABLES, "ROS_STATIC_PEERS"))
        or environment.get("ROS_LOCALHOST_ONLY") == "1"
        or any(Path(name).exists() for name in _PROFILE_FILES)
    )
