"""Problem files as people save them, and the stated limits on their size."""

import re

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.parsing.outline import SECTION_KEYS

CLEAN = logs.DOUBLE_INTEGRATOR.read_text()


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "cart.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_problem(path, overrides)

    return load


SAVED_AS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "empty lines": CLEAN.replace("\n", "  \n\n"),
    "document marks": f"---\n{CLEAN}...\n",
    "exponents": CLEAN.replace("0.04", "4e-2").replace("0.1\n", "1E-1\n"),
    "whole numbers": re.sub(r"(\d)\.0\b", r"\1", CLEAN).replace("horizon: 50", "horizon: 50.0"),
    "an option in capitals": CLEAN.replace("horizon: 50", "horizon: 50\n  solver: DAQP"),
    "an alias": CLEAN.replace("target: [-3.0, 0.0]", "target: [-3.0, &z 0]").replace(
        "[0.0, 0.0]", "[*z, *z]"
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_each_form_gives_the_clean_problem(load, form):
    problem = load(SAVED_AS[form])
    assert (problem.name, problem.sample_time) == ("double integrator", 0.1)
    assert (problem.mpc.horizon, problem.mpc.solver) == (50, "daqp")
    assert np.array_equal(problem.model.A, logs.A)
    assert problem.noise.first.m.tolist() == [0.04] * 4
    assert problem.limits.upper.tolist() == [1, 1, 10]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("sample_time: 0.1", "sample_time: 0,1", "sample_time: .*decimal comma"),
        ("max: [0.04, 0.04]", "max: [0,04, 0,04]", "noise.max: .*not a comma"),
        ("max: [0.04, 0.04]", "max: [0,04]", "noise.max: .*decimal comma"),
        ("max: [0.04, 0.04]", "max: [0.04 0.04 1]", "noise.max: expected 2 numbers"),
        ("horizon: 50", "horizon: '50'", "mpc.horizon: .*without quotes"),
        ("horizon: 50", "Horizon: 50", "mpc.Horizon: unknown key. Did you mean horizon"),
        ("  A:", "  a:", "model.a: unknown key. Did you mean A"),
        ("  horizon", "\thorizon", "not tabs"),
        ("version: 1", "version:\xa01", "no-break spaces"),
        ("horizon: 50", "horizon: 50\n  horizon: 5", "mpc.horizon: given twice"),
        ("discount: 0.9", "discount: .nan", "cost.discount: nan is not a finite"),
        ("version: 1", "version: 2", "this release reads 1, not 2"),
        ("version: 1", "My cart\nversion: 1", "not valid YAML"),
        ("name: double integrator", "name: !!python/name:os.getcwd", "tags"),
    ],
)
def test_what_is_ambiguous_is_named_with_its_line(load, old, new, cause):
    assert old in CLEAN
    with pytest.raises(ProblemError, match=rf"cart\.yaml:\d+: .*{cause}"):
        load(CLEAN.replace(old, new))


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(ProblemError, match=r"cart\.yaml:\d+: .*Save it as UTF-8"):
        load(CLEAN.replace("velocity", "höhe").encode("cp1252"))


def test_names_stay_text(load):
    assert load(CLEAN.replace("[position, velocity]", "[on, y]")).states == ("on", "y")


def aliases(levels):
    rows = (f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 10)}]" for i in range(1, levels))
    return "\n".join(["a0: &a0 [1]", *rows])


OVER_THE_LIMIT = {
    "201 states are over the limit of 200": CLEAN.replace(
        "position, velocity", ", ".join(f"s{i}" for i in range(201))
    ),
    "101 inputs are over the limit of 100": CLEAN.replace(
        "[force]", str([f"u{i}" for i in range(101)])
    ),
    "horizon: 2001 is outside the limits, 1 to 2000": CLEAN.replace("horizon: 50", "horizon: 2001"),
    "delay: 101 is outside the limits, 0 to 100": CLEAN.replace("model:", "model:\n  delay: 101"),
    "larger than the limit of 4 MiB": CLEAN + "#" * 2**22,
    "nested deeper than the limit of 16": "a: " + "[" * 17 + "]" * 17,
    "nested deeper|nesting depth": "a: " + "[" * 100_000,  # the parser may object first
    "over the limit of 500,000 values": aliases(12),
    "has no anchor before it": "a: &a [*a]",
}


@pytest.mark.parametrize("cause", OVER_THE_LIMIT)
def test_each_stated_limit_is_refused_by_name(load, cause):
    with pytest.raises(ProblemError, match=cause):
        load(OVER_THE_LIMIT[cause])


def test_overrides_are_validated_like_the_file(load):
    assert load(CLEAN, "mpc.horizon=7", "learning.rate=1e-3").learning.rate == 0.001
    with pytest.raises(ProblemError, match="Did you mean horizon"):
        load(CLEAN, "mpc.horizn=7")
    with pytest.raises(ProblemError, match=r"write key\.path=value"):
        load(CLEAN, "horizon")


def test_an_override_changes_one_side_of_an_alias(load):
    text = CLEAN.partition("simulation:")[0].replace("noise:", "noise: &box")
    problem = load(text + "simulation: {noise: *box}", "simulation.noise.max=[0.01, 0.01]")
    assert problem.simulation.noise_box[1].tolist() == [0.01, 0.01]
    assert problem.noise.first.m.tolist() == [0.04] * 4


def test_the_reference_lists_every_key():
    text = (logs.ROOT / "docs" / "problem-file.md").read_text()
    for section, keys in SECTION_KEYS.items():
        part = text.partition(f"## `{section}`")[2].partition("\n## ")[0]
        assert [key for key in keys.split() if f"`{key}`" not in part] == [], section
