"""Gymnasium's cart-pole as a ROS process at 25 Hz. It shares no code with the package.

Arguments: the cart's mass, the file to write, and how many seconds to wait for a late command.
With zero it runs free, and holds the last command.
"""

import json
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import mujoco
import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from std_msgs.msg import Float64MultiArray

PERIOD = 0.04
SAMPLES = 100
TARGETS = (0.8, -0.8, 1.2, -1.2)


def main(mass, out, patience):
    assets = Path(find_spec("gymnasium").origin).parent / "envs" / "mujoco" / "assets"
    model = mujoco.MjModel.from_xml_path(str(assets / "inverted_pendulum.xml"))
    model.body("cart").mass = mass
    data = mujoco.MjData(model)
    data.qpos[1] = -0.0016666651
    rclpy.init()
    node = rclpy.create_node("cart_pole")
    executor = SingleThreadedExecutor()
    commands = []
    executor.add_node(node)
    states, targets = (node.create_publisher(Float64MultiArray, t, 10) for t in ("state", "target"))
    node.create_subscription(Float64MultiArray, "command", lambda m: commands.append(m.data[0]), 10)
    while not (targets.get_subscription_count() >= 2 and node.count_subscribers("transition") >= 3):
        executor.spin_once(0.05)
    while not (states.get_subscription_count() and node.count_publishers("command")):
        executor.spin_once(0.05)
    time.sleep(1.0)

    rows = []
    generator = np.random.default_rng(0)
    due = time.monotonic()
    for sample in range(SAMPLES * len(TARGETS)):
        if sample % SAMPLES == 0:
            targets.publish(Float64MultiArray(data=[TARGETS[sample // SAMPLES], 0.0, 0.0, 0.0]))
        if sample % 15 == 0:
            data.qfrc_applied[0] = generator.choice([-1.0, 1.0])
        state = [*data.qpos, *data.qvel]
        known = len(commands)
        sent = time.monotonic()
        delay = None
        states.publish(Float64MultiArray(data=state))
        due = max(due + PERIOD, sent + PERIOD / 2)
        end = due + patience
        while time.monotonic() < end:
            executor.spin_once(max(end - time.monotonic(), 0.0))
            if delay is None and len(commands) > known:
                delay = time.monotonic() - sent
                end = due
        data.ctrl[0] = commands[-1] if commands else 0.0
        rows.append({"state": state, "command": data.ctrl[0], "delay": delay})
        mujoco.mj_step(model, data, round(PERIOD / model.opt.timestep))
    Path(out).write_text(json.dumps(rows))


if __name__ == "__main__":
    main(float(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
