"""Streams, clocks and messages as they go wrong in the field, between real processes."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from ros_plant import ForeignPlant, stamp_of
from ros_rig import LATCHED, ROOT
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray, String

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Proposal, Verdict

pytestmark = pytest.mark.ros
IDLE = "safety.idle_command=[0.25]"
JOINTS = (
    "signals.state={topic: joint_states, type: sensor_msgs/msg/JointState,"
    ' fields: ["position[a]", "velocity[b]"]}',
    "signals.command={topic: force, type: std_msgs/msg/Float64}",
)


class JointPlant(ForeignPlant):
    """Its position is joint a's and its velocity is joint b's."""

    is_split = False
    is_stamped = True

    def connect(self, namespace):
        node = self.rig.node
        self.publishers = [node.create_publisher(JointState, "/joint_states", 10) for _ in "ab"]
        self.listen()

    def listen(self):
        self.subscription = self.rig.node.create_subscription(
            Float64, "/force", lambda message: self.commands.append(np.array([message.data])), 100
        )

    def message(self, names):
        message = JointState(
            name=names,
            position=[self.state[0] if name == "a" else 9.0 for name in names],
            velocity=[self.state[1] if name == "b" else 9.0 for name in names],
        )
        message.header.stamp = stamp_of(self.time if self.is_stamped else 0)
        return message

    def send_state(self):
        names = self.generator.permutation(["a", "b", "other"]).tolist()
        parts = [names[:1], names[1:]] if self.is_split else [names]
        for publisher, part in zip(self.publishers, parts, strict=False):
            publisher.publish(self.message(part))


def follows_after(rig, plant, steps=30):
    """Run, and return for each of the samples whether it made a transition."""
    start = len(plant.states)
    plant.run(steps)
    rig.wait(lambda: rig.ticks and rig.ticks[-1].time == pytest.approx(plant.time - 0.1))
    assert not any(tick.breach for tick in rig.ticks)
    return [tick.follows for tick in rig.ticks[start - len(plant.states) :]]


def test_joints_are_matched_by_name_and_bad_fields_are_named(rig):
    rig.load(*JOINTS)
    plant = JointPlant(rig)
    mpc = TubeMpc(rig.problem)
    rig.start("controller")
    for plant.is_split in (False, True):
        for _ in range(20):
            command = plant.ask()
            assert command == pytest.approx(mpc.solve(plant.state).action)
            plant.advance(command)
    assert all(follows_after(rig, plant))

    answered = len(plant.commands)
    for velocity, cause in (([], "is empty"), ([0.0, math.nan], "nan is not a finite")):
        message = plant.message(["a", "b"])
        message.velocity = velocity
        plant.publishers[0].publish(message)
        rig.wait(rig.says("controller", cause))
        assert "velocity[b]" in rig.health["controller"]["message"]
    plant.time -= 50 * 0.1
    plant.publishers[0].publish(plant.message(["a", "b"]))
    plant.time += 50 * 0.1
    rig.wait(rig.says("controller", "stale"))
    assert rig.count("controller", "refused on joint_states") == 3
    assert len(plant.commands) == answered


@pytest.mark.slow
@pytest.mark.parametrize("is_stamped", [True, False], ids=["stamps", "zero stamps"])
def test_no_transition_crosses_a_gap_or_a_jump_of_the_clock(rig, is_stamped):
    rig.load(*JOINTS)
    plant = JointPlant(rig)
    plant.is_stamped = is_stamped
    plant.time = 100.0
    rig.start("controller")
    rig.wait(rig.says("controller", "clock stands"))
    plant.run_until(lambda: rig.count("controller", "transitions"))
    for jump in (0.1, 5.0, -50.0):
        plant.time += jump
        plant.state = np.array([0.5, 0.0])
        follows = follows_after(rig, plant)
        # A clock that goes back is a reset, after which the timing must first become steady.
        assert not any(follows[: 10 if jump < 0 else 1])
        plant.run_until(lambda: all(tick.follows for tick in rig.ticks[-10:]))
    rig.wait(rig.has_said("controller", "back by"))
    rig.wait(lambda: rig.count("controller", "missed ticks") >= 51)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1000.0, 0.0])
def test_a_state_that_overtakes_the_first_clock_message_gets_that_time(rig, start):
    rig.load()
    plant = ForeignPlant(rig)
    plant.time = start
    rig.start("controller")
    rig.wait(rig.says("controller", "clock stands"))
    # Refusals show that the controller hears the topic.
    too_short = Float64MultiArray(data=[0.0])

    def send_only_states():
        plant.send_state()
        rig.pause(0.1)
        plant.publisher.publish(too_short)
        rig.pause(0.1)

    rig.wait(lambda: rig.count("controller", "refused on state") >= 2, send_only_states)
    assert not plant.commands
    plant.run_until(lambda: rig.count("controller", "ticks") >= 3)
    assert rig.count("controller", "missed ticks") == 0


def test_a_lockstep_plant_that_is_discovered_late_still_gets_its_command(rig):
    rig.load(*JOINTS)
    plant = JointPlant(rig)
    rig.node.destroy_subscription(plant.subscription)
    rig.start("controller")

    def offer_the_first_state():
        plant.send_clock()
        plant.send_state()
        rig.pause(0.1)

    rig.wait(lambda: rig.count("controller", "ticks"), offer_the_first_state)
    plant.listen()
    # Its repeats bear the same stamp, so they are no new samples.
    plant.run(5)
    rig.wait(lambda: rig.count("controller", "ticks") == 5)
    assert len(plant.commands) == 5


def test_a_missing_or_paused_clock_is_reported_and_control_resumes(rig):
    rig.load(IDLE, "safety.state_timeout=1.0")
    rig.start("controller")
    rig.wait(rig.says("controller", "no clock is published"))
    plant = ForeignPlant(rig)
    plant.run_until(lambda: rig.count("controller", "transitions"))
    plant.ask()

    def move_while_the_clock_repeats():
        plant.state = plant.generator.uniform(0.3, 0.6, 2) * [1, 0]
        plant.send_clock()
        plant.send_state()
        rig.pause(0.05)

    rig.wait(lambda: plant.commands[-1][0] == 0.25, move_while_the_clock_repeats)
    rig.wait(rig.says("controller", "clock stands"), move_while_the_clock_repeats)
    plant.time += 0.1
    assert not follows_after(rig, plant)[0]
    plant.run_until(lambda: all(tick.follows for tick in rig.ticks[-10:]))


def test_the_idle_command_follows_a_lost_state_and_a_deactivation(rig):
    rig.load(IDLE, "safety.state_timeout=1.0", lockstep=False)
    plant = ForeignPlant(rig, state=(0.5, 0.0))
    rig.start("controller", autostart=False)
    rig.wait(rig.says("controller", "unconfigured"))
    assert not rig.transition("activate")
    assert rig.transition("configure") and rig.transition("activate")
    rig.wait(lambda: plant.ask()[0] != 0.25)
    rig.wait(lambda: plant.commands[-1][0] == 0.25)
    rig.wait(rig.says("controller", "no fresh position, velocity on state"))

    rig.wait(lambda: plant.ask()[0] != 0.25)
    assert rig.transition("deactivate")
    rig.wait(lambda: plant.commands[-1][0] == 0.25 and rig.says("controller", "inactive")())
    rig.pause(0.2)
    sent = len(plant.commands)
    plant.send_state()
    assert rig.transition("cleanup")
    assert len(plant.commands) == sent

    assert rig.transition("configure") and rig.transition("activate")
    rig.wait(lambda: plant.ask()[0] != 0.25)
    assert rig.transition("shutdown")
    rig.wait(lambda: plant.commands[-1][0] == 0.25)
    rig.stop("controller")


def test_a_fast_odometry_stream_is_thinned_into_stamped_twists(rig):
    rig.load(problem=str(ROOT / "config" / "mobile_base.yaml"))
    twists = []
    rig.node.create_subscription(TwistStamped, "/cmd_vel", twists.append, 100)
    rig.start("controller")
    odometry = rig.publisher(Odometry, "/odom")
    message = Odometry()
    message.pose.pose.position.x = 0.2
    message.header.stamp = stamp_of(1.0)
    rig.wait(lambda: twists, lambda: (odometry.publish(message), rig.pause(0.1)))
    for step in range(1, 51):
        message.header.stamp = stamp_of(1.0 + 0.02 * step)
        odometry.publish(message)
        rig.pause(0.005)
        rig.wait(lambda step=step: len(twists) > step // 5)
    rig.wait(lambda: rig.ticks and rig.ticks[-1].time > 1.99)
    assert len(twists) == 11
    assert np.diff([tick.time for tick in rig.ticks]) == pytest.approx(0.1)
    expected = TubeMpc(rig.problem).solve([0.2, 0.0]).action[0]
    assert [twist.twist.linear.x for twist in twists] == pytest.approx([expected] * 11)


@pytest.mark.sweep
def test_bad_messages_on_every_topic_are_refused_and_counted(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start()
    plant.learn()
    stale = rig.status
    plant.learn()
    problem = rig.problem
    tick = rig.ticks[-1].to_array()
    rig.pause(0.5)
    status = rig.status
    indefinite = replace(status.parameters, H=-status.parameters.H)
    unsafe = Proposal(indefinite, status.version + 1, status.key, 1.0, "learning", 0)
    foreign = json.loads(codec.encode(status, problem)) | {"fingerprint": "0" * 12}
    texts = ["", "{", "[]", '{"format": 1}', "[" * 10**4, json.dumps(foreign), "x" * 2**20]
    not_utf8 = serialize_message(String(data="abcd")).replace(b"abcd", b"\xff\xfe\xfd\xfc")
    garbage = [*(String(data=text) for text in texts), not_utf8]
    vectors = [[], [0.0], [math.nan, 0.0], [math.inf, 0.0], [1e300, 0.0], [0.0] * 200_000]
    ticks = [[], tick[:-1], [*tick[:-1], math.nan], [1.0, 7.0, *tick[2:]], [0.0] * 200_000]
    unsafe_status = codec.encode(replace(status, session=1, parameters=indefinite), problem)
    cases = {
        "state": (["controller"], [Float64MultiArray(data=data) for data in vectors]),
        "target": (["supervisor"], [Float64MultiArray(data=data) for data in vectors]),
        "transition": (["learner", "supervisor"], [Float64MultiArray(data=t) for t in ticks]),
        "status": (["learner", "supervisor"], [*garbage, String(data=unsafe_status)]),
        "proposal": (["supervisor"], garbage),
        "verdict": (["controller", "learner"], garbage),
        "briefing": (["controller"], garbage),
    }
    answered = len(plant.commands)
    publishers = {}
    for topic, (_, messages) in cases.items():
        qos = LATCHED if topic == "status" else 10
        publishers[topic] = rig.node.create_publisher(type(messages[0]), topic, qos)
    for topic, (readers, _) in cases.items():
        rig.discover(lambda t=topic, n=readers: publishers[t].get_subscription_count() >= len(n))

    def refused(topic):
        return [rig.count(node, f"refused on {topic}") for node in cases[topic][0]]

    def offer_each(messages):
        """Publish each topic's message, again if a full queue loses it, until it is counted."""
        before = {topic: refused(topic) for topic in messages}

        def uncounted():
            return [t for t in messages if not all(np.greater(refused(t), before[t]))]

        def offer():
            for topic in uncounted():
                publishers[topic].publish(messages[topic])
            rig.pause(1.3)

        rig.wait(lambda: not uncounted(), offer)

    for index in range(max(len(messages) for _, messages in cases.values())):
        offer_each({t: sent[index] for t, (_, sent) in cases.items() if index < len(sent)})
    offer_each({"status": String(data=codec.encode(stale, problem))})
    assert len(plant.commands) == answered

    # The supervisor refuses unsafe parameters, and so does the controller if they come granted.
    refusals = rig.count("supervisor", "proposals refused")
    publishers["proposal"].publish(String(data=codec.encode(unsafe, problem)))
    rig.wait(lambda: rig.count("supervisor", "proposals refused") > refusals)
    rig.stop("learner")
    publishers["verdict"].publish(String(data=codec.encode(Verdict(unsafe, "granted"), problem)))
    plant.run_until(rig.says("controller", "a candidate was refused"))

    rig.start("learner")
    plant.learn()
    rig.stop()
    plant.assert_within_limits()
    assert unsafe.key not in {tick.active for tick in rig.ticks}
