"""What a node's process really shares with others, as the kernel lists it."""

import contextlib
from pathlib import Path

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from rclpy.utilities import get_rmw_implementation_identifier
from ros_plant import ForeignPlant

from safe_rlmpc_ros.nodes.common.transport import udp_only

pytestmark = [
    pytest.mark.ros,
    pytest.mark.skipif("fastrtps" not in get_rmw_implementation_identifier(), reason="Fast DDS"),
]
LOCALHOST = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}


def shares_memory(child):
    return "/dev/shm/fast" in Path(f"/proc/{child.pid}/maps").read_text()


def udp_ports(child):
    files = set()
    for entry in Path(f"/proc/{child.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            files.add(str(entry.readlink()))
    rows = (line.split() for line in Path(f"/proc/{child.pid}/net/udp").read_text().splitlines())
    return {int(row[1][-4:], 16) for row in rows if f"socket:[{row[9]}]" in files}


def test_no_node_shares_memory_or_leaves_localhost(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start()
    plant.learn()
    # RTPS gives a domain 250 ports, and the first is for multicast discovery.
    multicast = 7400 + 250 * int(rig.environment["ROS_DOMAIN_ID"])
    for child in rig.children.values():
        assert not shares_memory(child)
        assert udp_ports(child) and multicast not in udp_ports(child)
        assert "PROFILES_FILE" not in child.output


def test_a_user_can_ask_for_shared_memory(rig):
    rig.environment["FASTDDS_BUILTIN_TRANSPORTS"] = "DEFAULT"
    rig.load()
    plant = ForeignPlant(rig)
    rig.start("controller")
    plant.run(5)
    assert shares_memory(rig.children["controller"])


@pytest.mark.parametrize(
    "own",
    [
        {"FASTDDS_DEFAULT_PROFILES_FILE": "mine.xml"},
        {"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"},
        {"ROS_STATIC_PEERS": "desk"},
        {"ROS_LOCALHOST_ONLY": "1"},
        {"FASTDDS_BUILTIN_TRANSPORTS": "LARGE_DATA"},
        {"ROS_AUTOMATIC_DISCOVERY_RANGE": "OFF"},
    ],
)
def test_a_users_own_network_settings_stay(own):
    given = LOCALHOST | own
    assert udp_only(given, "rmw_fastrtps_cpp").keys().isdisjoint(given)


def test_a_profile_in_the_working_directory_stays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("DEFAULT_FASTDDS_PROFILES.xml").touch()
    assert udp_only(LOCALHOST, "rmw_fastrtps_cpp").keys() == {"FASTDDS_BUILTIN_TRANSPORTS"}


def test_another_middleware_is_left_alone():
    assert udp_only(LOCALHOST, "rmw_cyclonedds_cpp") == {}
