"""A wheeled base among walls, with a lidar and a judge of contact. Nothing here is the package's.

Places are complex numbers, in metres. A pose is (x, y, heading).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# The judge looks at so many moments of each sample.
MOMENTS = 20


def _cross(a, b):
    return a.real * b.imag - a.imag * b.real


def to_segments(places, starts, ends):
    """Return the distances of places from segments. All three broadcast."""
    along = ends - starts
    share = np.clip(((places - starts) * along.conj()).real / (np.abs(along) ** 2 + 1e-300), 0, 1)
    return np.abs(places - starts - share * along)


def rectangle(centre, length, width, angle=0.0):
    """Return its four corners, anticlockwise."""
    corners = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
    return centre + (corners.real * length + 1j * corners.imag * width) * np.exp(1j * angle)


@dataclass
class Room:
    """Closed polygons, and discs as (centre, radius)."""

    polygons: list = field(default_factory=list)
    discs: list = field(default_factory=list)

    @property
    def walls(self):
        """The starts and the ends of all sides."""
        starts = np.concatenate([np.zeros(0, complex), *self.polygons])
        ends = np.concatenate([np.zeros(0, complex), *(np.roll(p, 1) for p in self.polygons)])
        return starts, ends

    def scan(self, pose, rays=720):
        """Return where a lidar at the pose hits something, shape (hits, 2)."""
        origin = complex(*pose[:2])
        directions = np.exp(1j * (pose[2] + 2 * np.pi * np.arange(rays) / rays))[:, None]
        starts, ends = self.walls
        with np.errstate(all="ignore"):
            ranges = _cross(starts - origin, ends - starts) / _cross(directions, ends - starts)
            shares = _cross(starts - origin, directions) / _cross(directions, ends - starts)
            found = [np.where((ranges > 0) & (shares >= 0) & (shares <= 1), ranges, np.inf)]
            for centre, radius in self.discs:
                local = (centre - origin) / directions
                entry = local.real - np.sqrt(radius**2 - local.imag**2)
                found.append(np.where(entry > 0, entry, np.inf))
        nearest = np.hstack(found).min(axis=1)
        is_hit = np.isfinite(nearest)
        hits = origin + nearest[is_hit] * directions[is_hit, 0]
        return np.column_stack([hits.real, hits.imag])

    def gap(self, poses, body):
        """Return the least distance from a body, as a problem file gives it, in some poses."""
        places = (poses[:, 0] + 1j * poses[:, 1])[:, None]
        starts, ends = self.walls
        outline = np.array([complex(*corner) for corner in body.get("footprint", [(0, 0)])])
        corners = (places + outline * np.exp(1j * poses[:, 2:]))[..., None]
        others = np.roll(corners, 1, axis=1)
        gaps = [to_segments(corners, starts, ends), to_segments(starts, corners, others)]
        gaps += [to_segments(centre, corners, others) - radius for centre, radius in self.discs]
        sides = others - corners
        splits_wall = _cross(sides, starts - corners) * _cross(sides, ends - corners) < 0
        along = ends - starts
        splits_side = _cross(along, corners - starts) * _cross(along, others - starts) < 0
        if (splits_wall & splits_side).any():
            return -1.0
        return min(each.min(initial=np.inf) for each in gaps) - body.get("radius", 0.0)


def random_room(seed):
    """Return walls near diff_drive.yaml's limits, and crates, boards and poles off (0.3, 0)."""
    generator = np.random.default_rng(seed)
    outline = rectangle(1.75, 4.5, 2.0)
    room = Room([outline + generator.uniform(-0.1, 0.1, 4) + 1j * generator.uniform(-0.1, 0.1, 4)])
    for kind in ("crate", "board", "pole", generator.choice(["crate", "board", "pole"])):
        centre = complex(generator.uniform(1.3, 3.8), generator.uniform(-0.9, 0.9))
        angle = generator.uniform(0, np.pi)
        if kind == "pole":
            room.discs.append((centre, generator.uniform(0.005, 0.03)))
        elif kind == "board":
            room.polygons.append(rectangle(centre, generator.uniform(0.3, 0.8), 0.01, angle))
        else:
            room.polygons.append(rectangle(centre, *generator.uniform(0.15, 0.5, 2), angle))
    return room


class Base:
    """Wheels of other sizes than the model's, whose slip lingers at its bounds.

    Args:
        pose: Where it starts.
        seed: For the wheels and the slip.
        delay: After how many samples a command acts.
    """

    def __init__(self, pose, seed, delay=0):
        self._generator = np.random.default_rng([seed, 7])
        self.gains = self._generator.uniform([0.9, 0.8], [1.1, 1.2])
        self.pose = np.array(pose, dtype=float)
        self._slips = np.zeros(3)
        self._pending = [np.zeros(2)] * delay

    def step(self, command):
        """Drive for 0.1 s, and return the poses along the way, shape (MOMENTS + 1, 3)."""
        self._pending.append(np.array(command))
        speed, turn = self._pending.pop(0) * 0.1 / MOMENTS
        if self._generator.random() < 0.1:
            self._slips = self._generator.choice([-1.0, 1.0], 3) * [0.03, 0.05, 0.05]
        slip, skid, veer = self._slips
        angle = (self.gains[1] + skid) * turn + veer * speed
        chord = (self.gains[0] + slip) * speed * np.sinc(angle / (2 * np.pi))
        headings = self.pose[2] + angle * np.arange(MOMENTS + 1)
        steps = chord * np.exp(1j * (headings[:-1] + angle / 2))
        places = complex(*self.pose[:2]) + np.append(0, steps.cumsum())
        poses = np.column_stack([places.real, places.imag, np.angle(np.exp(1j * headings))])
        self.pose = poses[-1]
        return poses


def careless(seed):
    """Yield a joystick's commands: mostly full speed ahead, each held for up to three seconds."""
    generator = np.random.default_rng([seed, 11])
    while True:
        speed = generator.choice([0.5, 0.5, generator.uniform(0, 0.5), -0.2])
        turn = generator.choice([0.0, generator.uniform(-1.5, 1.5), generator.uniform(-1.5, 1.5)])
        yield from [np.array([speed, turn])] * generator.integers(5, 30)
