"""Keeps a simulation from any robot, whatever the shell's ROS settings. It imports no ROS.

Its traffic stays on this machine and in its domain, where the user's terminals can watch it. A
robot may be there too, and is told from a terminal by the states that it publishes.
"""

import os
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.nodes.processes import absolute_topics

# Set by whatever starts the nodes of an isolated simulation.
VARIABLE = "SAFE_RLMPC_ISOLATED"
# The shell's own ROS_LOCALHOST_ONLY, which the user's other terminals most likely have too.
SHELL_LOCALHOST_ONLY = "SAFE_RLMPC_SHELL_LOCALHOST_ONLY"
DISCOVERY_TIMEOUT = 60.0
PRIVATE_DOMAINS = range(90, 102)
# Each can name another machine, or a file that does.
_NETWORK_SETTINGS = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "ROS2_EASY_MODE",
    "FASTDDS_ENVIRONMENT_FILE",
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    # Without its profile, this would leave Fast DDS with queues too small for a long message.
    "RMW_FASTRTPS_USE_QOS_FROM_XML",
    "CYCLONEDDS_URI",
    "ZENOH_SESSION_CONFIG_URI",
    "ZENOH_CONFIG_OVERRIDE",
)


def isolated_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the whole environment for a simulation's processes, in the same domain."""
    return {
        **{name: value for name, value in environment.items() if name not in _NETWORK_SETTINGS},
        VARIABLE: "1",
        SHELL_LOCALHOST_ONLY: environment.get("ROS_LOCALHOST_ONLY", ""),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        # Humble knows no range.
        "ROS_LOCALHOST_ONLY": "1",
        # Fast DDS would read a profile in the working directory.
        "SKIP_DEFAULT_XML_FILE": "1",
    }


def private_environment(state_topics: Sequence[str], stack: ExitStack) -> dict[str, str]:
    """Return a simulation's environment, in a domain of its own unless the shell chose one.

    The domain stays reserved until `stack` closes. In the shell's domain, a publisher on one of
    `state_topics` is taken for a robot, and raises `SafeRlmpcError`.
    """
    environment = isolated_environment(os.environ)
    if environment.get("ROS_DOMAIN_ID"):
        require_no_robot(environment, absolute_topics([*state_topics, "transition"]))
        return environment
    lock = stack.enter_context(socket.socket(socket.AF_UNIX))
    for domain in PRIVATE_DOMAINS:
        # The name is held while we live, so that simulations side by side do not share a domain.
        with suppress(OSError):
            lock.bind(f"\0safe_rlmpc_ros domain {domain}")
            break
    print(f"ROS_DOMAIN_ID={domain}", file=sys.stderr)
    return {**environment, "ROS_DOMAIN_ID": str(domain)}


def is_isolated() -> bool:
    """Say whether this process belongs to an isolated simulation."""
    return os.environ.get(VARIABLE) == "1"


def require_no_robot(environment: Mapping[str, str], topics: Sequence[str]) -> None:
    """Look for a robot on this machine, in the domain where a simulation is about to start.

    Args:
        environment: That of the simulation's processes.
        topics: Absolute names of topics that only the simulation should publish.

    Raises:
        SafeRlmpcError: If one has a publisher already, or if that cannot be found out.
    """
    try:
        # In a session of its own, a Ctrl-C cannot pass for a failure.
        discovery = subprocess.run(
            [sys.executable, "-m", f"{__package__}.discovery", *topics],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=DISCOVERY_TIMEOUT,
            start_new_session=True,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise SafeRlmpcError(f"ROS 2 did not start within {DISCOVERY_TIMEOUT:g} s") from None
    if discovery.returncode:
        cause = discovery.stderr.strip().rpartition("\n")[2] or f"status {discovery.returncode}"
        raise SafeRlmpcError(f"ROS 2 did not start. Check ROS_DOMAIN_ID and the like: {cause}")
    for topic in discovery.stdout.splitlines():
        if topic in topics:  # the middleware may log there too
            raise shared_topic_error(topic, environment)


def shared_topic_error(topic: str, environment: Mapping[str, str]) -> SafeRlmpcError:
    """Return the error for a simulation that finds another publisher on one of its topics."""
    return SafeRlmpcError(
        f"{topic}: something else on this machine publishes it in domain "
        f"{environment.get('ROS_DOMAIN_ID') or 0}. If that is a robot, the simulation's commands "
        "would drive it. Give the simulation another ROS_DOMAIN_ID."
    )
