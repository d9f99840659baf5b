"""`identify` on equations whose logs lack some states."""

import log_writing as logs
import numpy as np
import pytest
import yaml
from scenarios import sensed_logs as plants
from scenarios.steered_logs import problem_and_plant, steered_log

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.cli import identify as identify_command
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.identification.equations.sensed import fit
from safe_rlmpc_ros.identification.equations.sensed.motion import Motion
from safe_rlmpc_ros.identification.problem_file import provisional_problem
from safe_rlmpc_ros.problem.equations.integration import Region
from safe_rlmpc_ros.problem.parsing.document import read_document


@pytest.fixture
def identify(tmp_path, monkeypatch):
    """Return a function that runs the command on a case, and returns the file that it wrote.

    These plants' limits are not meant for control, so no controller is designed for them.
    """
    monkeypatch.setattr(identify_command, "_checked", lambda *_, **__: "")

    def run(case, parts=1):
        problem, files = case.write(tmp_path, parts)
        assert logs.command("identify", problem, *files, "--out", tmp_path / "out.yaml") == 0
        return yaml.safe_load((tmp_path / "out.yaml").read_text())

    return run


def assert_found(written, truth, error, width):
    """Both `error` and `width` are shares of the true value."""
    for name, value in truth.items():
        found = written["model"]["unknowns"][name]
        assert found["value"] == pytest.approx(value, rel=error), name
        assert found["min"] <= value <= found["max"], name
        assert found["max"] - found["min"] < width * value, name


def assert_kept(written, case, *names):
    for name in names:
        found = written["model"]["unknowns"][name]
        assert {"min": found["min"], "max": found["max"]} == case.problem["model"]["unknowns"][name]


@pytest.mark.slow
def test_a_mass_and_both_frictions_from_an_encoder(identify, tmp_path, capsys):
    case = plants.slide(0, samples=600, count=1e-3, breakaway=1.2)
    case.problem["signals"] = {
        "state": {"topic": "odom", "type": "std_msgs/msg/Float64", "fields": ["data"]}
    }
    written = identify(case)
    assert_found(written, case.truth, error=0.02, width=0.3)
    assert all(written[key] == case.problem[key] for key in ("sensors", "signals"))
    printed = capsys.readouterr()
    assert "do not hold velocity, so the noise set is an estimate" in printed.err
    assert printed.err.count("warning") == 1
    loaded = load_problem(tmp_path / "out.yaml")
    assert loaded.equations.values[0] == pytest.approx(case.truth["mass"], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("has_sensors", [True, False])
def test_a_lag_is_fitted_and_the_controller_takes_the_file(tmp_path, capsys, has_sensors):
    problem, plant = problem_and_plant("slider")
    states = []
    log = steered_log("slider", problem, plant, 200, event=lambda *_: states.append(plant.state))
    given = dict(problem.document.data)
    measured = log.measurements if has_sensors else np.array(states[1:])
    if not has_sensors:
        del given["sensors"]
    (tmp_path / "problem.yaml").write_text(yaml.safe_dump(given))
    rows = np.column_stack([0.05 * np.arange(199), measured[:-1], log.actions[1:]])
    header = ",".join(["time", *problem.states[: measured.shape[1]], "force"])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")

    files = [tmp_path / "problem.yaml", tmp_path / "log.csv", "--out", tmp_path / "out.yaml"]
    assert logs.command("identify", *files) == 0
    assert "slider: valid" in capsys.readouterr().out
    for found in load_problem(tmp_path / "out.yaml").model.unknowns:
        assert found.value == pytest.approx(plant.truth[found.name], rel=0.02)
        assert found.low <= plant.truth[found.name] <= found.high


@pytest.mark.sweep
def test_a_wrapping_angle_in_two_logs_with_gaps_and_no_limits(identify):
    case = plants.rotor(1, samples=500)
    assert np.abs(np.diff(case.rows[:, 1])).max() > 6
    assert_found(identify(case, parts=2), case.truth, error=0.01, width=0.1)


@pytest.mark.sweep
def test_an_unstable_plant_in_closed_loop_with_a_delay_and_a_lingering_push(identify):
    case = plants.cart_pole(0, samples=300, push=0.5)
    written = identify(case)
    assert_found(written, case.truth, error=0.3, width=8)
    assert_found(written, {"length": case.truth["length"]}, error=0.01, width=0.05)
    assert written["model"]["disturbances"] == {"push": 0.5}
    # The push moves the cart's speed by 4.4e-3 in a sample, and is not counted again.
    assert written["noise"]["floor"][2] < 2.5e-3


def test_the_scale_of_an_upper_tank_is_not_determined(identify, capsys):
    case = plants.tanks(0, samples=600, knows_outlet=False)
    written = identify(case)
    assert "cannot tell gain, outlet and inlet apart" in capsys.readouterr().err
    assert_kept(written, case, "gain", "outlet", "inlet")
    assert_found(written, {"drain": case.truth["drain"]}, error=0.03, width=0.5)


def test_a_plant_that_never_moves_narrows_nothing(identify, capsys):
    case = plants.slide(0, samples=100)
    case.rows[:, 1] = 0
    assert_kept(identify(case), case, "mass", "dry", "viscous")
    assert "do not excite mass, dry and viscous" in capsys.readouterr().err


def test_the_noise_holds_a_white_w_on_a_hidden_state(identify):
    written = identify(plants.slide(4, samples=400, jolt=0.005))
    assert 0.005 < written["noise"]["floor"][1] < 0.02


@pytest.mark.slow
def test_a_push_outside_the_fitted_part_of_a_long_log_is_in_the_noise(
    identify, monkeypatch, capsys
):
    monkeypatch.setattr(fit, "FIT_SAMPLES", 600)
    case = plants.tanks(0, samples=1500)
    case.rows[1400:, 1] += 0.1 * np.exp(-np.arange(100) / 30)
    written = identify(case)
    assert written["noise"]["max"][1] > 0.1
    warnings = capsys.readouterr().err
    assert "of 1,499 transitions" in warnings
    assert "t = 2800 s has a lower that is" in warnings


def test_a_wider_bound_in_the_file_stays_for_a_hidden_state_only(identify):
    case = plants.tanks(0, samples=200)
    case.problem["noise"] = {"min": [-0.1, -0.1], "max": [0.05, 0.1]}
    upper, lower = identify(case)["noise"]["max"]
    assert upper == pytest.approx(0.1, rel=1e-4)
    assert lower < 0.01


@pytest.mark.slow
def test_a_wrong_delay_is_named_and_biases_no_unknown(identify, capsys):
    case = plants.slide(5, samples=300, delay=2)
    case.problem["model"]["delay"] = 0
    assert_found(identify(case), case.truth, error=0.01, width=0.1)
    assert "Set model.delay: 2" in capsys.readouterr().err


def test_an_input_of_the_wrong_sign_is_in_doubt(identify, tmp_path):
    case = plants.slide(0, samples=300)
    case.rows[:, 2] *= -1
    identify(case)
    assert "in doubt: the equations hardly explain" in (tmp_path / "out.yaml").read_text()


@pytest.mark.sweep
def test_a_state_that_no_sensor_sees_is_in_doubt(identify, tmp_path):
    case = plants.tanks(0, samples=200)
    case.problem["states"].append("heat")
    case.problem["cost"]["state_weight"].append(1)
    case.problem["model"]["equations"]["heat"] = "0.1 * (pump - heat)"
    identify(case)
    assert "in doubt: the logs do not show the noise of heat" in (tmp_path / "out.yaml").read_text()


def test_a_short_log_is_refused(identify):
    with pytest.raises(LogError, match=r"19 transitions .* too few"):
        identify(plants.slide(0, samples=20))


@pytest.mark.parametrize(("speed", "force"), [(0, 1.9), (0, 3), (0.01, 0), (0.02, -6), (-1, 1)])
def test_dry_friction_stops_and_holds_a_body(speed, force):
    problem = provisional_problem(read_document(plants.slide(0, samples=1).problem))
    motion = Motion(problem.equations, Region(*problem.limits.box, problem.cost.target, 2))
    found = motion.step(4)(np.array([0, speed]), np.array([force]), np.array([1.5, 2, 0]))[0]
    position = 0
    for _ in range(20_000):
        speed = plants.with_friction(speed, force, inertia=1.5, dry=2, step=1e-6)
        position += 1e-6 * speed
    assert found == pytest.approx([position, speed], abs=1e-5)
