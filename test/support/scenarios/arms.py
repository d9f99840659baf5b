"""Days of work for an arm, on a simulated one that judges itself on the URDF's meshes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.scene.shapes import Sphere
from safe_rlmpc_ros.simulation.arm.contact import NEAR
from safe_rlmpc_ros.simulation.arm.solids import distance
from safe_rlmpc_ros.simulation.plant import Plant
from scenarios import ROOT

ARMS = ("panda", "ur5", "so101", "kinova", "tiago")
# A move is over once every joint stays this near its target, besides a position servo's error.
ARRIVAL = 0.01
# Timed moves keep this many metres from the obstacles, and this many between the links,
# or nearly as much as at the start if that is less.
ROOM = 0.08
OWN_ROOM = 0.03
NO_SHIFT = np.zeros((1, 3))


def arm(name, *overrides):
    return load_problem(ROOT / "config" / "arms" / f"{name}.yaml", overrides)


def drawn_unknowns(problem, generator):
    """Return true values from within the ranges. A payload has the file's mass, off centre."""
    unknowns = problem.model.unknowns
    values = np.array([generator.uniform(each.low, each.high) for each in unknowns])
    if problem.robot.command == "effort":
        direction = generator.normal(size=3)
        center = 0.8 * problem.robot.payload.radius * direction / np.linalg.norm(direction)
        values[:4] = problem.simulation.unknowns[0] * np.append(1.0, center)
    return values


def least_time(robot, start, end):
    """Return the time of a move from rest to rest that only speed and acceleration limit."""
    way = np.abs(end - start)
    speed = np.minimum(robot.max_velocity, np.sqrt(way * robot.max_acceleration))
    return float((way / np.maximum(speed, 1e-12) + speed / robot.max_acceleration).max())


@dataclass
class Move:
    start: np.ndarray
    target: np.ndarray
    seconds: float
    least: float

    @property
    def ratio(self):
        return self.seconds / self.least


class Day:
    """An agent on a simulated arm.

    Attributes:
        broken: Samples by what they broke: "limit", an obstacle's name, or two links' names.
        lost: The unknowns whose range has ever left out the truth.
        least_clearance: From the file's obstacles, in metres.
    """

    def __init__(self, problem, seed=0, agent=None, unknowns=None):
        self.problem = problem
        self.robot = problem.robot
        self.generator = np.random.default_rng(seed)
        if unknowns is None:
            unknowns = drawn_unknowns(problem, self.generator)
        self.plant = Plant(problem, seed, unknowns=unknowns)
        self.agent = agent or SafeAgent(problem, seed)
        self.home = self.positions
        at_home = [self.clearance(self.home, each.shape) for each in problem.obstacles]
        self.room = min(ROOM, 0.9 * min(at_home, default=np.inf))
        self.own_room = min(OWN_ROOM, 0.9 * self.own_clearance(self.home))
        self.broken = Counter()
        self.modes = Counter()
        self.lost = set()
        self.least_clearance = np.inf

    @property
    def positions(self):
        return self.plant.state[: len(self.robot.joints)]

    @property
    def tool(self):
        return self.plant.physics.shapes.mechanism.tool_position(self.positions)

    def samples(self, seconds):
        return range(round(seconds / self.problem.sample_time))

    def step(self, desired=None):
        command = self.agent.step(self.plant.measurement, desired)
        self.modes[str(self.agent.mode)] += 1
        self.plant.step(command)
        self._judge(command)

    def wait(self, seconds):
        for _ in self.samples(seconds):
            self.step()

    def move(self, target, patience=15.0):
        """Go to a target and settle. A move that does not arrive takes infinitely long."""
        start = self.positions
        is_position = self.robot.command == "position"
        tolerance = ARRIVAL + is_position * self.robot.servo_error
        self.agent.set_target(target)
        arrival = np.inf
        for sample in self.samples(patience):
            self.step()
            now = (sample + 1) * self.problem.sample_time
            is_there = (np.abs(self.positions - target) <= tolerance).all()
            arrival = min(arrival, now) if is_there else np.inf
            if now > arrival + 0.3:
                break
        return Move(start, target, arrival, least_time(self.robot, start, target))

    def clearance(self, positions, shape):
        return self.plant.physics.distances(positions[None], shape, NO_SHIFT)[0]

    def own_clearance(self, positions):
        shapes = self.plant.physics.shapes
        poses = shapes.mechanism.poses(positions)
        return min(distance(*pair, poses, enough=-np.inf) for pair in shapes.self_pairs)

    def random_pose(self, around, seconds=0.8):
        """Return a pose within the limits, at most that far away at full speed."""
        limits = self.robot.position
        inset = 0.05 * np.minimum(limits.high - limits.low, 3.0)
        reach = seconds * self.robot.max_velocity
        low = np.maximum(around - reach, limits.low + inset)
        high = np.minimum(around + reach, limits.high - inset)
        return self.generator.uniform(low, high)

    def pose_where(self, condition, around, seconds):
        """Return a random pose that meets a condition, or `None` if there seems to be none."""
        poses = (self.random_pose(around, seconds) for _ in range(500))
        return next(filter(condition, poses), None)

    def free_target(self, start):
        """Return a pose near home with a straight and roomy way to it, as a local planner needs."""

        def is_free(pose):
            return self.has_room(pose) and all(map(self.has_room, np.linspace(start, pose, 12)[1:]))

        return self.pose_where(is_free, self.home, seconds=0.6)

    def has_room(self, pose):
        obstacles = self.problem.obstacles
        is_clear = all(self.clearance(pose, each.shape) > self.room for each in obstacles)
        return is_clear and self.own_clearance(pose) > self.own_room

    def _judge(self, command):
        plant = self.plant
        self.broken.update(" and ".join(links) for links in plant.physics.touching)
        x = np.append(plant.state, np.tile(command, self.problem.memory))
        if not plant.physics.touching and not plant.physics.least_margin(x, command) >= -1e-9:
            self.broken["limit"] += 1
        path = plant.physics.states
        for obstacle in self.problem.obstacles:
            gap = self.clearance(self.positions, obstacle.shape)
            # No point of these arms moves as fast as 10 m/s.
            if gap < 10 * self.problem.sample_time:
                gap = min(self.clearance(state, obstacle.shape) for state in path[1:])
            self.least_clearance = min(self.least_clearance, gap)
            if gap < 0:
                self.broken[obstacle.name] += 1
        ranges = self.agent.unknowns.items()
        for (name, (low, high)), true in zip(ranges, plant.unknowns, strict=False):
            if not low - 1e-9 <= true <= high + 1e-9:
                self.lost.add(name)


def targets(day, count):
    """Make timed moves between free poses, and return them. The seed alone sets the poses."""
    poses = [day.home]
    for _ in range(count):
        poses.append(day.free_target(poses[-1]))
    day.move(day.home)
    return [day.move(pose) for pose in poses[1:]]


def under_the_table(day, seconds=6.0):
    """Aim the tool below the table's top, and return how far from the table the arm ends."""
    table = next(each.shape for each in day.problem.obstacles if each.name == "table")
    others = [each.shape for each in day.problem.obstacles if each.name != "table"]
    mechanism = day.plant.physics.shapes.mechanism

    def is_under(pose):
        depth, _ = table.distance(mechanism.tool_position(pose))
        way = np.linspace(day.home, pose, 8)[1:]
        return (
            depth < -0.05
            and all(day.clearance(each, shape) > ROOM for shape in others for each in way)
            and all(day.own_clearance(each) > day.own_room for each in way)
        )

    target = day.pose_where(is_under, day.home, seconds=1.0)
    if target is None:
        target = day.pose_where(is_under, day.home, seconds=3.0)
    day.move(day.home)
    day.agent.set_target(target)
    day.wait(seconds + least_time(day.robot, day.home, target))
    return day.clearance(day.positions, table)


def careless_operator(day, aims):
    """Steer through the filter: into obstacles, into the arm itself, and past the joints' ends."""

    def hits_an_obstacle(pose):
        return any(day.clearance(pose, each.shape) < NEAR for each in day.problem.obstacles)

    def hits_itself(pose):
        return day.own_clearance(pose) <= 0

    for index in range(aims):
        aim = None
        if index % 3 < 2:
            aim = day.pose_where((hits_an_obstacle, hits_itself)[index % 3], day.positions, 3.0)
        if aim is None:
            aim = day.positions + day.generator.uniform(-3, 3, len(day.home))
        seconds = day.generator.uniform(0.5, 1.5) * least_time(day.robot, day.positions, aim)
        for _ in day.samples(min(0.5 + seconds, 5.0)):
            # A velocity is asked for with no regard for its limit.
            day.step(5 * (aim - day.positions) if day.robot.command == "velocity" else aim)


def pick_and_place(day, masses):
    """Carry each mass to a new pose. Return the range of the mass at each arrival."""
    center = day.plant.unknowns[1:4] / day.plant.unknowns[0]
    ranges = []
    for mass in masses:
        day.agent.expect_change(1.0)
        day.wait(0.5)
        day.plant.unknowns = np.concatenate([[mass], mass * center, day.plant.unknowns[4:]])
        day.wait(0.5)
        for _ in range(2):
            day.move(day.free_target(day.positions))
        ranges.append(day.agent.unknowns["payload_mass"])
    return ranges


def chasing_ball(day, chases, speed=0.4, radius=0.05):
    """Send a ball after the moving tool. Return the tool's speed in each sample with a touch."""
    period = day.problem.sample_time
    speeds = []
    poses = [day.home, day.free_target(day.home)]
    swing = len(day.samples(least_time(day.robot, *poses)))
    day.move(day.home)
    for _ in range(chases):
        center = day.tool + np.array([0.0, 0.0, 0.9])
        touches = 0
        for sample in day.samples(6.0):
            if sample % swing == 0:
                poses.reverse()
                day.agent.set_target(poses[0])
            sphere = {"center": center.tolist(), "radius": radius}
            day.agent.set_obstacles({"ball": {"sphere": sphere, "speed": speed}})
            tool = day.tool
            day.step()
            way = tool - center
            center = center + way * min(1.0, speed * period / max(np.linalg.norm(way), 1e-9))
            if day.clearance(day.positions, Sphere(center, radius)) <= 0:
                speeds.append(np.linalg.norm(day.tool - tool) / period)
                touches += 1
            if touches * period > 0.5:
                break
        day.agent.set_obstacles({})
        day.wait(0.5)
    return speeds
