"""Logs that lack some states, from plants that share no code with the package.

Each plant draws its true values from the seed, and is integrated here in small steps.
"""

import math
from dataclasses import dataclass

import numpy as np
import yaml
from scipy.linalg import solve_continuous_are

COUNT = 2 * math.pi / 4096  # of a rotary encoder


@dataclass
class Case:
    """A problem to complete, the true unknowns, and rows of time, sensors and inputs."""

    problem: dict
    truth: dict
    rows: np.ndarray

    def write(self, folder, parts=1):
        """Write the problem, and the log in that many files. Return their paths."""
        problem = folder / "problem.yaml"
        problem.write_text(yaml.safe_dump(self.problem, sort_keys=False))
        header = ",".join(["time", *self.problem["sensors"], *self.problem["inputs"]])
        logs = [folder / f"log{number}.csv" for number in range(parts)]
        for log, rows in zip(logs, np.array_split(self.rows, parts), strict=True):
            np.savetxt(log, rows, fmt="%.12g", delimiter=",", header=header, comments="")
        return problem, logs


def problem_of(text):
    problem = yaml.safe_load(text)
    weights = {
        "state_weight": [1] * len(problem["states"]),
        "input_weight": [1] * len(problem["inputs"]),
    }
    return {"version": 1, **problem, "cost": weights, "mpc": {"horizon": 20}}


def counted(value, count):
    return count * round(value / count)


def levels(rng, samples, low, high, hold):
    """Return random levels, each of which lasts between `hold` and three times that."""
    lengths = rng.integers(hold, 3 * hold, samples)
    return np.repeat(rng.uniform(low, high, samples), lengths)[:samples]


def with_friction(speed, force, inertia, dry, step, breakaway=1.0):
    """Return the speed after a short step. Dry friction stops a body, and holds it."""
    if speed == 0:
        if abs(force) <= breakaway * dry:
            return 0.0
        return step * (force - math.copysign(dry, force)) / inertia
    moved = speed + step * (force - math.copysign(dry, speed)) / inertia
    return moved if moved * speed > 0 else 0.0


def runge_kutta(slope, state, duration, steps, *held):
    step = duration / steps
    for _ in range(steps):
        a = slope(state, *held)
        b = slope(state + step / 2 * a, *held)
        c = slope(state + step / 2 * b, *held)
        d = slope(state + step * c, *held)
        state = state + step / 6 * (a + 2 * b + 2 * c + d)
    return state


def slide(seed, samples=1500, count=1e-4, breakaway=1.0, delay=0, jolt=0.0, force=8.0):
    """A carriage with dry friction, which often sticks. `jolt` bounds a white w on its speed."""
    problem = problem_of(f"""
        sample_time: 0.02
        states: [position, velocity]
        inputs: [force]
        sensors: {{position: {{noise: {count / 2:.10f}}}}}
        model:
          continuous: true
          delay: {delay}
          unknowns:
            mass: {{min: 0.5, max: 10}}
            dry: {{min: 0, max: 10}}
            viscous: {{min: 0, max: 10}}
          equations:
            position: velocity
            velocity: (force - viscous * velocity - dry * sign(velocity)) / mass
        constraints: {{position: [-5, 5], velocity: [-3, 3], force: [-20, 20]}}
    """)
    rng = np.random.default_rng(seed)
    mass, dry, viscous = rng.uniform([1, 1, 1], [5, 3, 4]).tolist()
    position = 0.0
    speed = rng.uniform(-1, 1)
    pending = [0.0] * delay
    rows = []
    for k, level in enumerate(levels(rng, samples, -force, force, 15).tolist()):
        measured = counted(position, count)
        command = 0.0 if k % 300 > 220 else level - 0.1 * force * measured
        rows.append([0.02 * k, measured, command])
        pending.append(command)
        acting = pending.pop(0)
        for _ in range(100):
            last = speed
            speed = with_friction(speed, acting - viscous * speed, mass, dry, 2e-4, breakaway)
            position += 1e-4 * (last + speed)
        speed += rng.uniform(-jolt, jolt)
    return Case(problem, {"mass": mass, "dry": dry, "viscous": viscous}, np.array(rows))


def rotor(seed, samples=1500):
    """An unbalanced wheel that swings and spins. Its angle wraps, and the log has gaps."""
    problem = problem_of("""
        sample_time: 0.02
        states: [rate, angle]
        inputs: [torque]
        angles: [angle]
        sensors: {angle: {noise: 0.00077}}
        model:
          continuous: true
          unknowns:
            inertia: {min: 0.005, max: 0.2}
            weight: {min: 0, max: 2}
            dry: {min: 0, max: 0.5}
            viscous: {min: 0, max: 0.3}
          equations:
            angle: rate
            rate: (torque - weight * sin(angle) - viscous * rate - dry * sign(rate)) / inertia
        constraints: {torque: [-2, 2]}
    """)
    rng = np.random.default_rng(seed)
    values = rng.uniform([0.02, 0.3, 0.05, 0.03], [0.06, 0.6, 0.15, 0.08]).tolist()
    inertia, weight, dry, viscous = values
    angle = rng.uniform(-3, 3)
    rate = rng.uniform(-10, 10)
    rows = []
    for k, torque in enumerate(levels(rng, samples, -1, 1, 20).tolist()):
        if k % 250 < 230:
            rows.append([0.02 * k, math.remainder(counted(angle, COUNT), 2 * math.pi), torque])
        for _ in range(100):
            last = rate
            net = torque - weight * math.sin(angle + 1e-4 * rate) - viscous * rate
            rate = with_friction(rate, net, inertia, dry, 2e-4)
            angle += 1e-4 * (last + rate)
    return Case(
        problem, dict(zip(problem["model"]["unknowns"], values, strict=True)), np.array(rows)
    )


def tanks(seed, samples=1000, knows_outlet=True):
    """Two tanks with a noisy gauge on the lower. Without the upper outlet, its scale is open."""
    problem = problem_of("""
        sample_time: 2
        states: [upper, lower]
        inputs: [pump]
        sensors: {lower: {noise: 0.003}}
        model:
          continuous: true
          unknowns:
            gain: {min: 0.002, max: 0.05}
            outlet: {min: 0.005, max: 0.06}
            drain: {min: 0.005, max: 0.06}
          equations:
            upper: gain * pump - outlet * sqrt(upper)
            lower: outlet * sqrt(upper) - drain * sqrt(lower)
        constraints: {upper: [0, 1], lower: [0, 1], pump: [0, 1]}
    """)
    rng = np.random.default_rng(seed)
    gain, outlet, drain = rng.uniform([0.012, 0.018, 0.018], [0.018, 0.03, 0.03]).tolist()
    truth = {"gain": gain, "outlet": outlet, "drain": drain}
    if not knows_outlet:
        problem["model"]["unknowns"]["inlet"] = {"min": 0.005, "max": 0.06}
        problem["model"]["equations"]["lower"] = "inlet * sqrt(upper) - drain * sqrt(lower)"
        truth["inlet"] = outlet

    def slope(state, pump):
        between, out = np.array([outlet, drain]) * np.sqrt(np.maximum(state, 0))
        return np.array([gain * pump - between, between - out])

    state = rng.uniform(0.02, 0.7, 2)
    rows = []
    for k, pump in enumerate(levels(rng, samples, 0.05, 1, 20)):
        rows.append([2 * k, state[1] + rng.uniform(-0.003, 0.003), pump])
        state = runge_kutta(slope, state, 2, 3, pump)
    return Case(problem, truth, np.array(rows))


def cart_pole(seed, samples=1500, push=0.3):
    """A balanced pole on two encoders, with a sample of delay and a push that lingers."""
    problem = problem_of(f"""
        sample_time: 0.02
        states: [position, angle, velocity, rate]
        inputs: [force]
        sensors: {{angle: {{noise: 0.00077}}, position: {{noise: 0.00005}}}}
        model:
          continuous: true
          delay: 1
          unknowns:
            cart: {{min: 0.5, max: 5}}
            length: {{min: 0.2, max: 1.5}}
            drag: {{min: 0, max: 8}}
          disturbances: {{push: {push}}}
          let:
            along: force + push - drag * velocity + 0.4 * length * sin(angle) * rate^2
            weight: 0.4 * 9.81 * sin(angle) * cos(angle)
            acceleration: (along - weight) / (cart + 0.4 * sin(angle)^2)
          equations:
            position: velocity
            angle: rate
            velocity: acceleration
            rate: (9.81 * sin(angle) - acceleration * cos(angle)) / length
        constraints:
          state_min: [-2, -0.5, -3, -4]
          state_max: [2, 0.5, 3, 4]
          force: [-80, 80]
    """)
    rng = np.random.default_rng(seed)
    cart, length, drag = rng.uniform([1, 0.5, 1], [3, 0.9, 4]).tolist()

    def slope(state, force):
        _, angle, velocity, rate = state
        coupling = 0.4 * length * math.cos(angle)
        moment = 0.4 * length * math.sin(angle)
        inertia = [[cart + 0.4, coupling], [coupling, 0.4 * length**2]]
        forces = [force - drag * velocity + moment * rate**2, 9.81 * moment]
        return np.array([velocity, rate, *np.linalg.solve(inertia, forces)])

    A = np.array([slope(1e-6 * unit, 0) for unit in np.eye(4)]).T / 1e-6
    B = slope(np.zeros(4), 1.0)[:, None]
    feedback = (B.T @ solve_continuous_are(A, B, np.diag([30, 30, 1, 1]), 1))[0]
    state = np.array([0, 0.02, 0.1, 0])
    last = state[:2]
    acting = 0.0
    rows = []
    targets = levels(rng, samples, -0.8, 0.8, 40)
    dither = levels(rng, samples, -4, 4, 5)
    for k, pushed in enumerate(levels(rng, samples, -push, push, 15)):
        measured = np.array([counted(state[0], 1e-4), counted(state[1], COUNT)])
        estimate = np.append(measured - [targets[k], 0], (measured - last) / 0.02)
        command = dither[k] - feedback @ estimate
        rows.append([0.02 * k, measured[1], measured[0], command])
        state = runge_kutta(slope, state, 0.02, 2, acting + pushed)
        last = measured
        acting = command
    return Case(problem, {"cart": cart, "length": length, "drag": drag}, np.array(rows))


def spring(seed, samples=1500):
    """A motor with dry friction, and a load on a spring. Only the motor has an encoder."""
    problem = problem_of("""
        sample_time: 0.01
        states: [motor, twist, motor_rate, load_rate]
        inputs: [torque]
        sensors: {motor: {noise: 0.00077}}
        model:
          continuous: true
          unknowns:
            rotor: {min: 0.002, max: 0.05}
            load: {min: 0.002, max: 0.1}
            stiffness: {min: 0.5, max: 30}
            dry: {min: 0, max: 0.3}
          equations:
            motor: motor_rate
            twist: motor_rate - load_rate
            motor_rate: (torque - stiffness * twist - dry * sign(motor_rate)) / rotor
            load_rate: (stiffness * twist - 0.05 * load_rate) / load
        constraints: {twist: [-1, 1], motor_rate: [-20, 20], load_rate: [-20, 20], torque: [-2, 2]}
    """)
    rng = np.random.default_rng(seed)
    values = rng.uniform([0.005, 0.01, 2, 0.03], [0.015, 0.04, 10, 0.1]).tolist()
    inertia, load, stiffness, dry = values
    motor, twist, motor_rate, load_rate = 0.0, 0.1, 0.0, 2.0
    rows = []
    for k, torque in enumerate(levels(rng, samples, -0.6, 0.6, 8).tolist()):
        rows.append([0.01 * k, counted(motor, COUNT), torque])
        for _ in range(50):
            motor += 1e-4 * motor_rate
            twist += 1e-4 * (motor_rate - load_rate)
            motor_rate = with_friction(motor_rate, torque - stiffness * twist, inertia, dry, 2e-4)
            load_rate += 2e-4 * (stiffness * twist - 0.05 * load_rate) / load
            motor += 1e-4 * motor_rate
            twist += 1e-4 * (motor_rate - load_rate)
    return Case(
        problem, dict(zip(problem["model"]["unknowns"], values, strict=True)), np.array(rows)
    )


def two_links(seed, samples=1000):
    """An arm under a stiff servo, with a load and a steep, smooth friction in each joint."""
    problem = problem_of("""
        sample_time: 0.02
        states: [q1, q2, v1, v2]
        inputs: [t1, t2]
        sensors: {q1: {noise: 0.00077}, q2: {noise: 0.00077}}
        model:
          continuous: true
          unknowns:
            load: {min: 0, max: 3}
            dry1: {min: 0, max: 3}
            dry2: {min: 0, max: 3}
            viscous: {min: 0, max: 2}
          let:
            tip: 0.16 * (0.5 + load)
            m11: 0.3 + 2 * tip * (1 + cos(q2))
            m12: tip * (1 + cos(q2))
            m22: 0.05 + tip
            weight2: 24.5 * tip * cos(q1 + q2)
            weight1: weight2 + 24.5 * (0.2 + tip) * cos(q1)
            n1: t1 - weight1 - viscous * v1 - dry1 * sign(v1) + tip * sin(q2) * (2 * v1 + v2) * v2
            n2: t2 - weight2 - viscous * v2 - dry2 * sign(v2) - tip * sin(q2) * v1^2
            det: m11 * m22 - m12^2
          equations:
            q1: v1
            q2: v2
            v1: (m22 * n1 - m12 * n2) / det
            v2: (m11 * n2 - m12 * n1) / det
        constraints:
          {q1: [-3, 3], q2: [-3, 3], v1: [-8, 8], v2: [-8, 8], t1: [-90, 90], t2: [-90, 90]}
    """)
    rng = np.random.default_rng(seed)
    values = rng.uniform([0.3, 0.5, 0.3, 0.3], [1.2, 1.5, 1, 0.8]).tolist()
    load, dry1, dry2, viscous = values
    tip = 0.16 * (0.5 + load)

    def slope(state, torques):
        q1, q2, v1, v2 = state.tolist()
        shared = tip * (1 + math.cos(q2))
        first = 0.3 + 2 * shared
        second = 0.05 + tip
        outer = 24.5 * tip * math.cos(q1 + q2)
        inner = outer + 24.5 * (0.2 + tip) * math.cos(q1)
        swing = tip * math.sin(q2)
        a = torques[0] - inner - viscous * v1 - dry1 * math.tanh(v1 / 0.005)
        a += swing * (2 * v1 + v2) * v2
        b = torques[1] - outer - viscous * v2 - dry2 * math.tanh(v2 / 0.005) - swing * v1**2
        elbow = (b - shared * a / first) / (second - shared**2 / first)
        return np.array([v1, v2, (a - shared * elbow) / first, elbow])

    state = np.array([-1.0, 0.5, 0, 0])
    last = state[:2]
    rows = []
    targets = np.column_stack([levels(rng, samples, -1, 0.5, 30) for _ in range(2)])
    for k, target in enumerate(targets):
        measured = COUNT * np.round(state[:2] / COUNT)
        torques = [30, 10] * (target - measured) - [4, 1] * (measured - last) / 0.02
        rows.append([0.02 * k, *measured, *torques])
        state = runge_kutta(slope, state, 0.02, 25, torques.tolist())
        last = measured
    truth = dict(zip(problem["model"]["unknowns"], values, strict=True))
    return Case(problem, truth, np.array(rows))
