"""A second start takes its design from the disk, and nothing that is on the disk can do harm."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi
import numpy as np
import pytest

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.mpc import design_cache, design_key
from safe_rlmpc_ros.mpc.design_cache import VARIABLE, remembered
from safe_rlmpc_ros.mpc.design_key import key_of
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.nonlinear import first
from safe_rlmpc_ros.mpc.nonlinear.design import Search
from safe_rlmpc_ros.problem.equations.symbolic import Batched
from safe_rlmpc_ros.simulation.plant import Plant

ROOT = Path(__file__).parents[2]
CART_POLE = ROOT / "config" / "cart_pole.yaml"
PENDULUM = ROOT / "test" / "data" / "hanging_pendulum.yaml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path / "my designs"))
    return tmp_path / "my designs"


@pytest.fixture
def searches(monkeypatch):
    """A list that grows with each search for a nonlinear design."""
    done = []
    run = Search.run
    monkeypatch.setattr(Search, "run", lambda search: done.append(search) or run(search))
    return done


class Roots:
    """A design that is easy to verify: the square root of a number."""

    def __init__(self):
        self.searches = 0

    def of(self, number):
        def search():
            self.searches += 1
            return {"root": np.sqrt(number)}

        def verified(choices):
            if not np.isclose(choices["root"] ** 2, number):
                raise ValueError("that is no root")
            return float(choices["root"])

        return remembered("root", number, search, verified)


def commands(samples=12):
    problem = load_problem(PENDULUM)
    agent = SafeAgent(problem)
    plant = Plant(problem, 0)
    sent = []
    for _ in range(samples):
        sent.append(agent.step(plant.measurement))
        plant.step(sent[-1])
    return np.array(sent)


def test_a_second_start_does_not_search_and_sends_the_same_commands(searches):
    sent = commands()
    assert searches
    searches.clear()
    assert np.array_equal(commands(), sent)
    assert not searches


def test_a_stored_design_that_leaves_no_tube_is_searched_for_again(searches, monkeypatch):
    def stored_without_feedback(name, inputs, search, verified):
        choices = dict(search())
        choices["gains"] = 0 * choices["gains"]
        remembered(name, inputs, lambda: choices, verified=dict)
        searches.clear()
        return remembered(name, inputs, search, verified)

    monkeypatch.setattr(first, "remembered", stored_without_feedback)
    mpc = family_of(load_problem(CART_POLE)).build()
    assert searches
    assert mpc.resting_tube.is_bounded.any()


@pytest.mark.parametrize(
    "change",
    [
        "mpc.horizon=39",
        "cost.input_weight=[0.1000000000001]",
        "noise.max=[1e-5, 1e-5, 1e-4, 4e-4]",
        "simulation.initial_state=[0.1, 0, 0, 0]",
        "safety.require_proof=true",
        "model.unknowns.cart.max=13.2",
        "model.disturbances.push=1.1",
        "model.constants.g=9.8100000001",
    ],
)
def test_any_change_to_a_problem_changes_its_key(change):
    assert key_of(load_problem(CART_POLE, [change])) != key_of(load_problem(CART_POLE))


def test_a_copy_of_a_problem_file_has_the_same_key(tmp_path):
    copy = tmp_path / CART_POLE.name
    copy.write_text("# A copy.\n" + CART_POLE.read_text())
    assert key_of(load_problem(copy)) == key_of(load_problem(CART_POLE))


def test_every_shipped_problem_with_equations_has_a_key_of_its_own():
    paths = [path for path in ROOT.glob("config/**/*.yaml") if "equations:" in path.read_text()]
    assert len({key_of(load_problem(path)) for path in paths}) == len(paths) > 3


def test_functions_that_differ_only_in_a_narrow_place_have_different_keys():
    x = casadi.SX.sym("x")
    bump = casadi.fmax(1e-9 - (x - 0.123) ** 2, 0)
    assert key_of(Batched.of([x], [x])) != key_of(Batched.of([x], [x + bump]))


def test_a_file_counts_by_its_content(tmp_path):
    mesh = tmp_path / "link.stl"
    mesh.write_text("one")
    before = key_of(mesh)
    mesh.write_text("two")
    assert key_of(mesh) != before


def test_other_code_has_other_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(design_key, "PACKAGE", tmp_path)
    monkeypatch.setattr(design_key, "_code_digest", design_key._code_digest.__wrapped__)
    (tmp_path / "design.py").write_text("CELLS = 1")
    before = key_of(1)
    (tmp_path / "design.py").write_text("CELLS = 2")
    assert key_of(1) != before


def test_inputs_that_have_no_key_are_not_cached(folder):
    for value in (1.0, 2.0):
        found = remembered("any", lambda: None, lambda value=value: {"value": value}, dict)
        assert found["value"] == value
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    "damaged",
    [
        lambda content: b"",
        lambda content: content[:-3],
        lambda content: content.replace(b"1.414213562", b"1.414213563"),
        lambda content: b"\xff\x00" * 10**6,
    ],
    ids=["empty", "cut short", "one digit", "binary"],
)
def test_a_damaged_entry_is_replaced(folder, damaged):
    roots = Roots()
    roots.of(2.0)
    (entry,) = folder.iterdir()
    entry.write_bytes(damaged(entry.read_bytes()))
    assert roots.of(2.0) == roots.of(2.0) == np.sqrt(2.0)
    assert roots.searches == 2


def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file is in the way")
    roots = Roots()
    assert roots.of(4.0) == roots.of(4.0) == 2.0
    assert roots.searches == 2


def test_the_cache_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    roots = Roots()
    assert roots.of(4.0) == roots.of(4.0) == 2.0
    assert roots.searches == 2
    assert not list(tmp_path.iterdir())


def test_by_default_it_lies_in_the_users_cache_where_others_cannot_write(tmp_path, monkeypatch):
    monkeypatch.delenv(VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    Roots().of(4.0)
    (entry,) = tmp_path.glob("safe_rlmpc_ros/designs/*")
    assert not entry.parents[1].stat().st_mode & 0o077


def test_starts_at_the_same_moment_all_get_the_design():
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(Roots().of, np.repeat(np.arange(10.0) ** 2, 3)))
    assert found == list(np.repeat(np.arange(10.0), 3))


def test_the_entry_that_was_used_longest_ago_makes_way(folder, monkeypatch):
    monkeypatch.setattr(design_cache, "MOST_ENTRIES", 3)
    roots = Roots()
    for number in (1.0, 4.0, 9.0):
        roots.of(number)
        for entry in folder.iterdir():
            os.utime(entry, (0, entry.stat().st_mtime - 100))
    notes = folder / "notes.txt"
    notes.write_text("the user's own")
    os.utime(notes, (0, 0))
    for number in (1.0, 16.0, 1.0, 9.0):
        roots.of(number)
    assert roots.searches == 4
    assert len(list(folder.glob("*.design"))) == 3
    assert notes.exists()
