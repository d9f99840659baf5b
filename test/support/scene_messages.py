"""Scans and markers without ROS, and a controller's scene that is fed with them."""

import math
from types import SimpleNamespace as Message

import numpy as np
from plants import example
from trajectory_messages import header, time

from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.scene.marker_feed import MarkerFeed
from safe_rlmpc_ros.timing.scene.scan_feed import ScanFeed

DISC = "body={position: [x, y], radius: 0.2}"
START = 1.7e9


class Fed:
    """The scene of `diff_drive` with one of its two signals, from the time `START` on."""

    def __init__(self, *overrides, problem=None):
        self.problem = problem or example("diff_drive", DISC, *overrides)
        self.surroundings = Surroundings(self.problem)
        self.surroundings.timeout = 1.0
        self.locator = Locator(self.problem)
        self.locator.state_frame = "odom"
        self.refusals = []
        self.time = START - 0.1
        kind = MarkerFeed if self.problem.signals.scan is None else ScanFeed
        self.feed = kind(
            self.problem,
            self.surroundings,
            self.locator,
            decode=lambda message: message,
            refuse=lambda error: self.refusals.append(str(error)),
        )

    def sample(self, *messages, state=(0.0, 0.0, 0.0)):
        """Deliver messages, take the next sample, and return its scene."""
        for message in messages:
            self.feed.receive(message)
        self.time += 0.1
        self.locator.poses.add(dict(enumerate(state)), self.time)
        self.feed.update(self.time, patience=60.0)
        self.surroundings.advance(self.time)
        return self.surroundings.scene


def laser_scan(ranges, stamp=START, frame="base_link", **fields):
    """Return a scan whose rays go once round, from straight ahead."""
    usual = {"angle_min": 0.0, "angle_increment": math.tau / max(len(ranges), 1)}
    usual |= {"time_increment": 0.0, "range_min": 0.05, "range_max": 10.0}
    return Message(header=header(stamp, frame), ranges=ranges, **(usual | fields))


def cloud(points, kind="<f4", rows=1, row_padding=0, frame="base_link", **fields):
    """Return a cloud whose points have other fields, and their coordinates out of order."""
    size = np.dtype(kind).itemsize
    layout = np.dtype([("ring", "u1"), ("z", kind), ("x", kind), ("intensity", "f4"), ("y", kind)])
    table = np.zeros(len(points), layout)
    for name, column in zip("xyz", np.transpose(points), strict=True):
        table[name] = column
    width = len(points) // rows
    data = b"".join(row.tobytes() + b"\xff" * row_padding for row in table.reshape(rows, width))
    usual = {
        "height": rows,
        "width": width,
        "fields": [
            Message(name=name, offset=layout.fields[name][1], datatype={4: 7, 8: 8}[size])
            for name in "zxy"
        ],
        "is_bigendian": kind.startswith(">"),
        "point_step": layout.itemsize,
        "row_step": width * layout.itemsize + row_padding,
        "data": data,
    }
    return Message(header=header(START, frame), **(usual | fields))


def marker(number, position=(1, 0, 0), scale=(0.4, 0.4, 0.4), turn=(0, 0, 0, 1), **fields):
    """Return a sphere, unless `fields` say otherwise."""
    place = Message(**dict(zip("xyz", position, strict=True)))
    orientation = Message(**dict(zip("xyzw", turn, strict=True)))
    return Message(
        header=header(fields.pop("stamp", 0.0), fields.pop("frame", "odom")),
        id=number,
        pose=Message(position=place, orientation=orientation),
        scale=Message(**dict(zip("xyz", scale, strict=True))),
        lifetime=time(fields.pop("lifetime", 0.0)),
        **({"ns": "people", "action": 0, "type": 2} | fields),
    )


def markers(*entries):
    return Message(markers=entries)
