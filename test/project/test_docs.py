"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from importlib.util import find_spec

import pytest
from plants import ROOT

from safe_rlmpc_ros.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "docs" / "python.md"], ids=["readme", "api"]
)
def test_python_examples_run_and_learn(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    examples = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert examples
    for example in examples:
        names = {}
        exec(example, names)
        assert names["agent"].parameters.x_r[0] < -0.1


def test_the_trajectory_example_runs_up_to_the_limit(monkeypatch):
    monkeypatch.chdir(ROOT)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tasks.md").read_text(), re.DOTALL)
    exec(example, names := {})
    assert names["state"][0] < -0.2


@pytest.mark.slow
def test_the_steps_from_equations_to_a_learned_controller_run(tmp_path, monkeypatch, capsys):
    text = (ROOT / "docs" / "nonlinear.md").read_text()
    (tmp_path / "slider.yaml").write_text(re.search(r"```yaml\n(.*?)```", text, re.DOTALL)[1])
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^safe-rlmpc (.*)", text, re.MULTILINE)
    assert len(commands) == 4
    for command in commands[: 4 if find_spec("mujoco") else 3]:
        assert main(shlex.split(command)) == 0
    low, high = re.search(r"^mass: (.*) to (.*)", capsys.readouterr().out, re.MULTILINE).groups()
    assert 1.6 < float(low) <= 2.4 <= float(high)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_files_that_are_named_exist(page):
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
        assert (ROOT / name).exists() or (ROOT / "safe_rlmpc_ros" / name).exists(), name
