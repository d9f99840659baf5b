"""What `check` says about the body, the obstacles and the simulated scene."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.scene_check import CONTACT, resting_speed
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Plane, Shape, Sphere
from safe_rlmpc_ros.simulation.physics import physics_type
from safe_rlmpc_ros.simulation.physics.interface import Physics
from safe_rlmpc_ros.simulation.plant import initial_state
from safe_rlmpc_ros.simulation.world.lidar import Lidar
from safe_rlmpc_ros.text import aligned, counted, printable

MOST_ROWS = 20


def scene_lines(problem: Problem) -> list[str]:
    """Describe the body and the simulated lidar, and tabulate the obstacles."""
    lines = _body_lines(problem) + _lidar_lines(problem)
    obstacles = _obstacles(problem)
    if obstacles:
        physics = physics_type(problem)(problem, 0)
        start = initial_state(problem)
        table = [["obstacle", "shape", "speed", "from the start", "known from"]]
        for source, obstacle in obstacles[:MOST_ROWS]:
            speed = f"{obstacle.speed:.3g} m/s" if obstacle.speed else "still"
            distance = f"{_distance(physics, start, obstacle):.3g} m"
            table.append(
                [printable(obstacle.name), _shape(obstacle.shape), speed, distance, source]
            )
        lines += aligned(table)
    if len(obstacles) > MOST_ROWS:
        lines.append(f"and {len(obstacles) - MOST_ROWS} more")
    if any(obstacle.speed for _, obstacle in obstacles):
        lines.append(
            f"below {problem.derived(resting_speed):.2g} m/s the robot counts as standing still, "
            "and a moving obstacle's touch is no violation"
        )
    return ["", *lines] if lines else []


def scene_warnings(problem: Problem) -> list[str]:
    """Say where the start or a target is inside an obstacle, or one is faster than it claims."""
    warnings = []
    for index, entry in enumerate(problem.simulation.schedule):
        for each in entry.obstacles:
            if each.top_speed > each.obstacle.speed * (1 + 1e-9):
                warnings.append(
                    f"simulation.schedule[{index}]: {printable(each.obstacle.name)} moves at "
                    f"{each.top_speed:.3g} m/s, over its speed of {each.obstacle.speed:.3g}, so "
                    "the guarantee does not hold"
                )
    if not _obstacles(problem):
        return warnings
    physics = physics_type(problem)(problem, 0)
    for place, state, obstacles, outcome in _places(problem):
        for obstacle in obstacles:
            distance = _distance(physics, state, obstacle)
            if distance < CONTACT:
                name = printable(obstacle.name)
                warnings.append(f"{place} is {-distance:.3g} m inside {name}, so {outcome}")
    return warnings[:MOST_ROWS]


def _places(problem: Problem) -> list[tuple[str, Array, list[Obstacle], str]]:
    """Return the start and each target: its name, its state, what is there, and what follows."""
    schedule = problem.simulation.schedule
    lidar = problem.simulation.lidar
    lasting = [*problem.obstacles, *(lidar.obstacles if lidar else ())]
    at_first = [each.obstacle for entry in schedule[:1] for each in entry.obstacles]
    stops_short = "the robot stops short of it"
    places = [("the start", initial_state(problem), lasting + at_first, "a run begins in contact")]
    # A filter, a schedule or a reference of the file's own leads elsewhere than to its target.
    if not (schedule or problem.signals.desired) and problem.mpc.state_reference is None:
        places.append(("the target", problem.cost.state_target, lasting, stops_short))
    for index, entry in enumerate(schedule):
        if entry.target is not None:
            staying = [each.obstacle for each in entry.obstacles if each.waypoints is None]
            name = f"the target of simulation.schedule[{index}]"
            places.append((name, entry.target, lasting + staying, stops_short))
    return places


def _obstacles(problem: Problem) -> list[tuple[str, Obstacle]]:
    """Return every obstacle of the file, each after where the controller knows it from."""
    simulation = problem.simulation
    found = [("the file", obstacle) for obstacle in problem.obstacles]
    if simulation.lidar is not None:
        found += [("the lidar", obstacle) for obstacle in simulation.lidar.obstacles]
    for index, entry in enumerate(simulation.schedule):
        found += [(f"schedule[{index}]", each.obstacle) for each in entry.obstacles]
    return found


def _distance(physics: Physics, state: Array, obstacle: Obstacle) -> float:
    unmoved = np.zeros((1, physics.problem.dimension))
    return float(physics.distances(state[None], obstacle.shape, unmoved)[0])


def _body_lines(problem: Problem) -> list[str]:
    body = problem.body
    if body is None:
        return []
    position = ", ".join(problem.states[index] for index in body.position)
    if body.heading is None:
        kind = "disc" if problem.dimension == 2 else "ball"
        return [f"body: a {kind} of radius {body.radius:g} m at ({position})"]
    return [
        f"body: a footprint of {len(body.footprint)} corners at ({position}), turned by "
        f"{problem.states[body.heading]}, that reaches {body.lever + body.radius:.3g} m"
    ]


def _lidar_lines(problem: Problem) -> list[str]:
    settings = problem.simulation.lidar
    if settings is None:
        return []
    return [
        f"simulated lidar: {counted(settings.rays, 'ray')} to {settings.range:g} m, with errors "
        f"up to {settings.noise:g} m. The robot keeps {Lidar(problem, settings, 0).margin:.3g} m "
        "from its points"
    ]


def _shape(shape: Shape) -> str:
    if isinstance(shape, Sphere):
        return f"sphere of radius {shape.radius:g} at {_place(shape.center)}"
    if isinstance(shape, Box):
        return f"box of {' by '.join(f'{side:g}' for side in shape.size)} at {_place(shape.center)}"
    assert isinstance(shape, Plane)
    return f"plane through {_place(shape.point)}, free towards {_place(shape.normal)}"


def _place(vector: Array) -> str:
    return f"({', '.join(f'{value + 0.0:.3g}' for value in vector)})"
