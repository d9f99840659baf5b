"""MuJoCo as the simulated plant, against equations of motion and closed forms."""

import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from plants import DOUBLE_INTEGRATOR, ROOT

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.loading import load_problem
from safe_rlmpc_ros.simulation.plant import Plant, mujoco_warnings

pytest.importorskip("mujoco")

CART_POLE = """
version: 1
sample_time: 0.04
states: [position, angle, velocity, rate]
inputs: [drive]
model:
  continuous: true
  constants: {g: 9.81, pole: 5.018591641, arm: 0.3000004167, J: 0.6404242692, tilt: 0.0016666651}
  unknowns: {cart: {min: 7.85, max: 13.1}}
  disturbances: {push: 1.0}
  let:
    coupling: pole * arm * cos(angle + tilt)
    force: 100 * drive + push - velocity + pole * arm * sin(angle + tilt) * rate^2
    torque: pole * g * arm * sin(angle + tilt) - rate
    acceleration: (J * force - coupling * torque) / ((cart + pole) * J - coupling^2)
  equations:
    position: velocity
    angle: rate
    velocity: acceleration
    rate: (torque - coupling * acceleration) / J
constraints: {state_max: [0.9, 0.2, 1.0, 2.0], input_min: [-3.0], input_max: [3.0]}
cost: {state_weight: [1, 1, 1, 1], input_weight: [1]}
noise: {min: [-1.0e-5, -1.0e-5, -1.0e-4, -3.0e-4], max: [1.0e-5, 1.0e-5, 1.0e-4, 3.0e-4]}
mpc: {horizon: 10}
simulation: {initial_state: [0, 0, 0, 0]}
"""
ARM = """
version: 1
sample_time: 0.02
states: [shoulder, elbow, shoulder_rate, elbow_rate]
inputs: [shoulder_torque, elbow_torque]
model:
  continuous: true
  constants: {g: 9.81, damping: 0.2, rotor: 0.05}
  unknowns: {load: {min: 0.0, max: 1.0}}
  disturbances: {ripple1: 0.05, ripple2: 0.05}
  let:
    moment: 0.15 + 0.3 * load
    outer: 0.0325 + 0.09 * load
    m11: 0.11 + 0.16 * (1 + load) + rotor + outer + 0.8 * moment * cos(elbow)
    m12: outer + 0.4 * moment * cos(elbow)
    m22: outer + rotor
    weight2: g * moment * cos(shoulder + elbow)
    weight1: g * (0.8 + 0.4 * load) * cos(shoulder) + weight2
    swing: 0.4 * moment * sin(elbow)
    coriolis: swing * (2 * shoulder_rate + elbow_rate) * elbow_rate
    net1: shoulder_torque + ripple1 - damping * shoulder_rate - weight1 + coriolis
    net2: elbow_torque + ripple2 - damping * elbow_rate - weight2 - swing * shoulder_rate^2
    det: m11 * m22 - m12^2
  equations:
    shoulder: shoulder_rate
    elbow: elbow_rate
    shoulder_rate: (m22 * net1 - m12 * net2) / det
    elbow_rate: (m11 * net2 - m12 * net1) / det
constraints: {state_max: [1.2, 2.0, 2.0, 2.0], input_min: [-25, -12], input_max: [25, 12]}
cost: {state_weight: [1, 1, 1, 1], input_weight: [1, 1]}
noise: {min: [-1.0e-5, -1.0e-5, -3.0e-4, -4.0e-4], max: [1.0e-5, 1.0e-5, 3.0e-4, 4.0e-4]}
mpc: {horizon: 10}
simulation:
  initial_state: [0, 0, 0, 0]
  mujoco: {forces: {ripple1: shoulder, ripple2: elbow}, masses: {load: load}}
"""
ARM_FILE = f"simulation.mujoco.file='{ROOT / 'config' / 'mujoco' / 'two_link_arm.xml'}'"
# Two carts of 2 kg on parallel rails, and one that falls.
CARTS = """
<mujoco>
  <option timestep="0.03" integrator="RK4"/>
  <default><joint type="slide" axis="1 0 0"/><geom size="0.1" mass="2" contype="0"/></default>
  <worldbody>
    <body name="left"><joint name="left"/><geom/></body>
    <body name="right"><joint name="right"/><geom/></body>
    <body><joint name="drop" axis="0 0 1"/><geom/></body>
  </worldbody>
  <actuator>
    <motor name="left" joint="left"/>
    <motor name="right" joint="right" gear="3"/>
    <general name="ramp" joint="left" dyntype="integrator"/>
  </actuator>
</mujoco>
"""
LINEAR = """
version: 1
sample_time: 0.1
states: [right, right_rate]
inputs: [right_force]
model: {A: [[1, 0.1], [0, 1]], B: [[0.005], [0.1]]}
constraints: {input_min: [-1], input_max: [1]}
cost: {state_weight: [1, 1], input_weight: [1]}
noise: {min: [-0.1, -0.1], max: [0.1, 0.1]}
mpc: {horizon: 10}
simulation: {initial_state: [1, 0], mujoco: {file: carts.xml}}
"""
ONE = np.ones(1)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Problems and carts.xml are in one folder, and the working directory is another."""
    (tmp_path / "carts.xml").write_text(CARTS)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")

    def load(text, *overrides):
        (tmp_path / "problem.yaml").write_text(text)
        return load_problem("../problem.yaml", overrides)

    return load


@pytest.fixture
def pendulum_file():
    folder = Path(pytest.importorskip("gymnasium").__file__).parent
    return folder / "envs" / "mujoco" / "assets" / "inverted_pendulum.xml"


def largest_miss(problem, inputs, unknowns, disturbed=True):
    """Return MuJoCo's largest distance from the equations in one sample, as a share of W."""
    generator = np.random.default_rng(0)
    equations = problem.equations
    n = len(problem.states)
    forces = generator.uniform(-1, 1, (150, len(equations.half_widths))) * equations.half_widths
    plant = Plant(problem, disturbances=iter(forces))
    misses = []
    for force, values in zip(forces, itertools.cycle(np.array(unknowns))):
        state = generator.uniform(-1, 1, n) * problem.limits.state_max
        action = generator.uniform(-1, 1, len(inputs)) * inputs
        plant.state = state
        plant.unknowns = values
        expected = equations.advance(state, action, force * disturbed, values)[0]
        misses.append(plant.step(action) - expected)
    return (np.abs(misses) / problem.noise.first.m[:n]).max()


def test_gymnasiums_pendulum_needs_only_its_file(load, pendulum_file):
    problem = load(CART_POLE, f"simulation.mujoco.file='{pendulum_file}'")
    assert largest_miss(problem, ONE, [[10.471975512]], disturbed=False) < 1
    assert largest_miss(problem, ONE, [[12.0]], disturbed=False) > 10
    disturbance, unknown = mujoco_warnings(problem)
    assert "push" in disturbance
    assert "cart" in unknown


def test_a_mapped_push_and_mass_reach_the_pendulum(load, pendulum_file):
    mapped = f"{{file: '{pendulum_file}', forces: {{push: slider}}, masses: {{cart: cart}}}}"
    problem = load(CART_POLE, f"simulation.mujoco={mapped}")
    assert largest_miss(problem, ONE, [[8.378], [12.566]]) < 1
    assert mujoco_warnings(problem) == []


def test_the_bundled_arm_follows_its_equations_with_any_load(load):
    assert largest_miss(load(ARM, ARM_FILE), [25, 12], [[0.0], [1.0], [0.6]]) < 0.01


def test_plants_of_one_problem_keep_their_own_masses(load):
    problem = load(ARM, ARM_FILE, "simulation.unknowns.load=0.2")
    calm = itertools.repeat(np.zeros(2))
    action = np.ones(2)
    plants = {
        mass: Plant(problem, disturbances=calm, unknowns=given)
        for mass, given in ((0.2, None), (0.0, [0]), (0.6, [0.6]))
    }
    for mass, plant in plants.items():
        expected = problem.equations.advance(plant.state, action, np.zeros(2), mass * ONE)[0]
        assert plant.step(action) == pytest.approx(expected, abs=1e-7)


def test_names_pick_joints_and_a_sample_takes_exactly_its_time(load):
    plant = Plant(load(LINEAR))
    assert plant.step(ONE) == pytest.approx([1 + 1.5 * 0.1**2 / 2, 0.15], abs=1e-12)
    plant.state = np.array([-4.0, 1.0])
    assert plant.step(0 * ONE) == pytest.approx([-3.9, 1.0], abs=1e-12)


def test_what_is_not_mapped_carries_over(load):
    mapped = "{file: carts.xml, positions: {x: drop}, velocities: {v: left}, actuators: {u: ramp}}"
    plant = Plant(load(LINEAR, "states=[x, v]", "inputs=[u]", f"simulation.mujoco={mapped}"))
    states = [plant.step(ONE) for _ in range(10)]
    assert states[-1] == pytest.approx([1 - 9.81 / 2, 1 / 4])


def test_noise_is_added_only_if_it_is_asked_for(load):
    noisy = load(LINEAR, "simulation.noise={min: [0.5, 0], max: [0.5, 0]}")
    assert Plant(load(LINEAR)).step(0 * ONE).tolist() == [1, 0]
    assert Plant(noisy).step(0 * ONE) == pytest.approx([1.5, 0])


def test_the_file_is_beside_the_problem_or_else_in_the_working_directory(load, tmp_path):
    Path("carts.xml").write_text(CARTS.replace('mass="2"', 'mass="3"'))
    problem = load(LINEAR)
    assert Plant(problem).step(ONE)[1] == pytest.approx(0.15)
    (tmp_path / "carts.xml").unlink()
    assert Plant(pickle.loads(pickle.dumps(problem))).step(ONE)[1] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("state", "action"), [([0, 1e11], 0), ([1e10 - 9e7, 1e9], 0), ([0, 0], np.nan)]
)
def test_an_unstable_simulation_is_an_error_and_leaves_no_log(load, capfd, state, action):
    plant = Plant(load(LINEAR), state=state)
    for _ in range(2):
        with pytest.raises(ProblemError, match=r"MuJoCo failed from the state .*unstable"):
            plant.step(action * ONE)
    plant.state = np.zeros(2)
    assert plant.step(ONE)[1] == pytest.approx(0.15)
    assert list(Path().iterdir()) == []
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("text", "override", "message"),
    [
        (LINEAR, "simulation.mujoco.file=absent.xml", "file: there is no file .* or "),
        (LINEAR, "simulation.mujoco.file=problem.yaml", "file: MuJoCo cannot load"),
        (LINEAR, "sample_time=1e4", "file: .*limit of 100,000"),
        (LINEAR, "states=[x, v]", "positions: .*has 6 entries, for the 2 .*'left', 'right'"),
        (LINEAR, "inputs=[u]", "actuators: .*has 3 entries"),
        (LINEAR, "simulation.mujoco.positions.right=right", "right_rate is in neither"),
        (LINEAR, "simulation.mujoco.actuators.right_force=rigth", "Did you mean right"),
        (LINEAR, "simulation.mujoco.masses.m=left", "masses: the model has no unknowns"),
        (ARM, "simulation.mujoco.masses.load=world", "masses.load: the file has no body"),
        (ARM, "simulation.mujoco.forces.ripple=elbow", "forces.ripple: unknown key"),
        (ARM, "simulation.mujoco.positions={shoulder: elbow, elbow: elbow}", "another of the"),
        (ARM, "simulation.mujoco.actuators.elbow_torque=elbow_torque", "shoulder_torque has none"),
        (ARM, "simulation.unknowns.load=-1", "masses: a mass is zero or more"),
        (
            ARM.replace("shoulder_torque", "u").replace("[u, elbow_torque]", "[elbow_torque, u]"),
            "name=arm",
            "elbow_torque is entry 1 of ctrl by name, but 0 by order",
        ),
    ],
    ids=lambda text: "" if "\n" in text else text[-24:],
)
def test_an_error_names_the_key_and_the_cause(load, text, override, message):
    with pytest.raises(ProblemError, match=message):
        problem = load(text, *([] if text is LINEAR else [ARM_FILE]), override)
        Plant(problem).step(np.zeros(len(problem.inputs)))
    assert list(Path().iterdir()) == []


def test_states_in_another_order_than_mujocos_are_refused(load, pendulum_file):
    order = "states=[position, velocity, angle, rate]"
    problem = load(CART_POLE, f"simulation.mujoco.file='{pendulum_file}'", order)
    with pytest.raises(ProblemError, match="the rate of position is velocity"):
        Plant(problem)


def test_without_mujoco_the_error_names_the_extra():
    script = (
        "import sys; sys.modules['mujoco'] = None;"
        "from safe_rlmpc_ros import load_problem;"
        "from safe_rlmpc_ros.simulation.plant import Plant;"
        "Plant(load_problem(sys.argv[1], ['simulation.mujoco.file=cart.xml']))"
    )
    command = [sys.executable, "-c", script, DOUBLE_INTEGRATOR]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "Install safe_rlmpc_ros[mujoco]" in result.stderr
