"""Two machines, as network namespaces that reach only each other."""

import shutil
import subprocess

import pytest

ROBOT = "10.0.0.1"
DESK = "10.0.0.2"


def two_machines(rig):
    """Return the prefixes that run a command on the robot, and on the desk."""
    if not all(map(shutil.which, ("ip", "unshare", "nsenter"))):
        pytest.skip("needs ip, unshare and nsenter to make network namespaces")
    trial = ["unshare", "--net", "ip", "link", "add", "type", "veth"]
    result = subprocess.run(trial, capture_output=True, text=True)
    if result.returncode:
        pytest.skip(f"network namespaces cannot be made here: {result.stderr.strip()}")
    robot, desk = (_network(rig, name) for name in ("robot", "desk"))
    ip(robot, f"link add robot type veth peer name desk netns {desk[2]}")
    for enter, name, address in ((robot, "robot", ROBOT), (desk, "desk", DESK)):
        for command in (
            "link set lo up",
            f"addr add {address}/24 dev {name}",
            f"link set {name} up",
        ):
            ip(enter, command)
    # A link takes up to a second to come up, and Fast DDS ignores one that is down at its start.
    rig.wait(lambda: all("state UP" in ip(enter, "link") for enter in (robot, desk)))
    return robot, desk


def _network(rig, name):
    """Make a network namespace, and return the prefix that runs a command in it."""
    holder = rig.spawn(name, ["unshare", "--net", "sh", "-c", "echo $$; exec sleep 300"])
    rig.wait(lambda: holder.output.endswith("\n"))
    return ["nsenter", "--target", holder.output.strip(), "--net"]


def ip(enter, command):
    return subprocess.check_output([*enter, "ip", *command.split()], text=True)
