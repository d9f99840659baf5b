"""Storage: every message is read once, or its loss is reported."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from importlib.metadata import version

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.contents import describe_log
from safe_rlmpc_ros.logs.reading import read_log

STATES, FORCES = logs.rollout(200)
EVENTS = logs.robot_events(STATES, FORCES)


def storage_file(bag):
    return next(file for file in bag.iterdir() if file.name != "metadata.yaml")


# The counts are those of each bag's metadata.yaml, or of SQL's count(*) where it has none.
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("bagel_zstd/mcap_zstd", 6),
        ("bagel_zstd/mcap_zstd/part_0.mcap.zstd", 6),
        ("rosbag2_dashing/v1", 7),
        ("rosbag2_humble/db3_no_metadata", 52),
        ("rosbag2_humble/zstd_file", 775),
        ("rosbag2_humble/zstd_message", 1127),
        ("rosbag2_humble/zstd_message/message_compression_3.db3", 27),
        ("rosbag2_rolling/db3_split", 6074),
        ("rosbag2_rolling/db3_talker", 20),
        ("rosbag2_rolling/mcap_split", 6074),
        ("rosbag2_rolling/mcap_talker", 20),
        ("rosbag2_rolling/mcap_talker/metadata.yaml", 20),
        ("rosbag2_rolling/mcap_v8_services", 10),
        ("tb3_gazebo/walking_bag", 6679),
        ("tclab/tclab_step_test.csv", 901),
    ],
)
def test_public_logs_are_read_in_full(name, count, capsys):
    assert logs.command("inspect", logs.shared_data(name), "--json") == 0
    contents = json.loads(capsys.readouterr().out)
    assert contents["messages"] == count == sum(topic["messages"] for topic in contents["topics"])
    assert not any("lost" in warning for warning in contents["warnings"])
    assert not any("decoded" in (topic["note"] or "") for topic in contents["topics"])


def test_a_folder_without_metadata_gives_what_rosbags_reads_from_each_file():
    from rosbags.rosbag2 import Reader

    if version("rosbags").startswith("0.10."):
        pytest.skip("rosbags 0.10 cannot open a bare storage file")
    folder = logs.shared_data("rosbag2_rolling/mcap_no_metadata")
    count = 0
    for file in folder.iterdir():
        with Reader(file) as reader:
            count += sum(1 for _ in reader.messages())
    assert describe_log(folder)["messages"] == count > 0


def test_an_empty_bag_says_so():
    with pytest.raises(LogError, match="No messages"):
        describe_log(logs.shared_data("rosbag2_rolling/empty"))


def test_inspect_shows_paths_that_a_problem_can_use(tmp_path, capsys):
    bag = logs.write_bag(tmp_path / "bag", EVENTS)
    force, state = describe_log(bag)["topics"]
    assert force["fields"] == ["data"]
    assert set(logs.SIGNALS["state"]["fields"]) < set(state["fields"])
    assert (state["stamped"], force["stamped"]) == (True, False)
    assert state["rate"] == pytest.approx(10, rel=0.01)
    logs.command("inspect", bag)
    assert "velocity[slider]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        *(("sqlite3", mode) for mode in (None, "FILE", "MESSAGE")),
        *(("mcap", mode) for mode in (None, "FILE", "MESSAGE", "STORAGE")),
    ],
)
def test_every_storage_gives_the_same_transitions(tmp_path, storage, compression):
    bag = logs.write_bag(tmp_path / "bag", EVENTS, storage, compression)
    bag = bag.rename(tmp_path / "odd ?#% name")
    for path in (bag, storage_file(bag)):
        recording = pickle.loads(pickle.dumps(read_log(path, logs.outline())))
        logs.assert_true_transitions(recording, STATES, FORCES, 199)
        assert (recording.messages, recording.dropped, recording.warnings) == (400, {}, ())


def test_a_ros_1_bag(tmp_path):
    events = logs.robot_events(STATES, FORCES, is_ros1=True)
    bag = logs.write_bag(tmp_path / "run.bag", events, "ros1")
    logs.assert_true_transitions(read_log(bag, logs.outline()), STATES, FORCES, 199)
    bag.write_bytes(bag.read_bytes()[:-2000])
    with pytest.raises(LogError, match="rosbag reindex"):
        read_log(bag, logs.outline())


@pytest.mark.parametrize(("shift", "count"), [(0, 199), (-10, 199), (10, 199 - 11 * 6)])
def test_split_files_that_meet_overlap_or_leave_a_gap(tmp_path, shift, count):
    (tmp_path / "bag").mkdir()
    for index in range(12):  # so that part_10 sorts before part_2 as text
        start = 0 if index == 0 else 32 * index + shift
        end = len(EVENTS) if index == 11 else 32 * index + 32
        part = logs.write_bag(tmp_path / f"part_{index}", EVENTS[start:end], "mcap")
        shutil.move(storage_file(part), tmp_path / "bag")
    recording = read_log(tmp_path / "bag", logs.outline())
    logs.assert_true_transitions(recording, STATES, FORCES, count)
    assert (np.diff(recording.times) > 0).all()
    assert describe_log(tmp_path / "bag")["messages"] == 400 - 11 * max(shift, 0)


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("mcap", None), ("mcap", "STORAGE"), ("mcap", "FILE"), ("sqlite3", None)],
)
def test_a_truncated_file_gives_its_readable_part_and_says_what_is_lost(
    tmp_path, storage, compression
):
    states, forces = logs.rollout(2000)
    bag = logs.write_bag(tmp_path / "bag", logs.robot_events(states, forces), storage, compression)
    file = storage_file(bag)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    recording = read_log(bag, logs.outline())
    assert 500 < recording.transitions < 1999
    logs.assert_true_transitions(recording, states, forces, recording.transitions)
    assert "truncated" in recording.warnings[0]
    assert f"{4000 - recording.messages:,} are lost" in recording.warnings[1]


def test_no_cut_of_an_mcap_crashes_or_passes_unnoticed(tmp_path):
    whole = storage_file(logs.write_bag(tmp_path / "bag", EVENTS[:20], "mcap")).read_bytes()
    cut = tmp_path / "cut.mcap"
    counts = []
    for size in range(0, len(whole) - 8, 37):
        cut.write_bytes(whole[:size])
        try:
            contents = describe_log(cut)
        except LogError as error:
            assert "No messages" in str(error)
            counts.append(0)
        else:
            assert "truncated" in contents["warnings"][0]
            counts.append(contents["messages"])
    assert counts == sorted(counts)
    assert set(counts) == set(range(21))


def test_stale_metadata_hides_nothing(tmp_path):
    bag = logs.write_bag(tmp_path / "bag", EVENTS)
    metadata = bag / "metadata.yaml"
    text = metadata.read_text()
    metadata.write_text(text.replace("storage_identifier: sqlite3", "storage_identifier: ''"))
    assert describe_log(bag)["messages"] == 400
    metadata.write_text(text.replace("- bag.db3", "- bag.db3\n  - more.db3"))
    assert "more.db3 is missing" in describe_log(bag)["warnings"][0]
    metadata.write_text("{")
    assert "cannot be understood" in describe_log(bag)["warnings"][0]


def test_messages_in_the_journal_of_a_killed_recorder_are_read(tmp_path):
    file = storage_file(logs.write_bag(tmp_path / "bag", EVENTS))
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(
            "INSERT INTO messages SELECT NULL, 1, timestamp, data FROM messages LIMIT 5"
        )
        database.commit()
        shutil.copytree(file.parent, tmp_path / "killed")
    before = {path: path.read_bytes() for path in (tmp_path / "killed").iterdir()}
    assert describe_log(tmp_path / "killed")["messages"] == 405
    assert before == {path: path.read_bytes() for path in (tmp_path / "killed").iterdir()}


def test_other_topics_are_not_decoded_and_a_damaged_message_is_counted(tmp_path):
    file = storage_file(logs.write_bag(tmp_path / "bag", EVENTS))
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("DROP TABLE message_definitions")
        database.execute("INSERT INTO topics VALUES (9, '/camera', 'my/msg/Image', 'cdr', '', '')")
        database.execute("INSERT INTO messages VALUES (NULL, 9, 5, x'ffff')")
        database.execute("UPDATE messages SET data = x'00010000' WHERE id = 101")
    recording = read_log(file, logs.outline())
    logs.assert_true_transitions(recording, STATES, FORCES, 197)
    assert (recording.messages, recording.dropped) == (401, {"unusable": 1, "gap": 1})
    assert "cannot be decoded" in recording.warnings[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"topic": "joints"}, "no topic joints. It has /joint_states"),
        ({"type": "nav_msgs/msg/Odometry"}, "is a sensor_msgs/msg/JointState, not a nav_msgs"),
        ({"fields": ["position[cart]", "velocity[slider]"]}, r"position\[cart\]: none names"),
        ({"fields": ["position[slider]", "effort[slider]"]}, "effort is empty"),
    ],
)
def test_a_signal_that_the_bag_lacks_is_named(tmp_path, change, cause):
    signals = {**logs.SIGNALS, "state": {**logs.SIGNALS["state"], **change}}
    with pytest.raises(LogError, match=rf"signals\.state: .*{cause}"):
        read_log(logs.write_bag(tmp_path / "bag", EVENTS[:20]), logs.outline(signals=signals))


def test_a_namespace_is_found_unless_there_are_two(tmp_path):
    one, two = ([(t, f"/{robot}{name}", m) for t, name, m in EVENTS] for robot in "ab")
    assert read_log(logs.write_bag(tmp_path / "one", one), logs.outline()).transitions == 199
    with pytest.raises(LogError, match="/a/joint_states or /b/joint_states"):
        read_log(logs.write_bag(tmp_path / "two", one + two), logs.outline())


@pytest.mark.parametrize("name", ["absent", "junk.db3", "junk.png", "folder"])
def test_what_is_no_log_is_refused_by_name(tmp_path, name):
    (tmp_path / "folder").mkdir()
    for junk in ("junk.db3", "junk.png"):
        (tmp_path / junk).write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(LogError, match=name):
        describe_log(tmp_path / name)
