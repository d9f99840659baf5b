"""The tutorial runs as written, and the reference names what the code has and nothing else."""

import re
import shlex
import shutil
from pathlib import Path

import log_writing as logs
import numpy as np
import pytest
from plants import ROOT
from scipy.linalg import expm

import safe_rlmpc_ros
from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.cli import COMMANDS, main
from safe_rlmpc_ros.logs.recording import REASONS
from safe_rlmpc_ros.loop.record.folder import RUN_FILES

PACKAGE = ROOT / "safe_rlmpc_ros"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(text):
    """Return the words of each shell command."""
    lines = "".join(blocks(text, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def section(text, heading):
    """Return what stands under a heading, up to the next of any level."""
    return re.search(rf"^#+ {re.escape(heading)}.*?(?=^##|\Z)", text, re.DOTALL | re.MULTILINE)[0]


def missing(names, text):
    assert names
    return [name for name in names if not re.search(rf"`[^`\n]*\b{re.escape(name)}\b.*?`", text)]


# The tutorial

TUTORIAL = page("tutorial")
MASS = 2.4
BAG = "slider_bag"
SIMULATED_LOG = "out/sim/trajectory.csv"


def record_bag(topics):
    """Stand in for `ros2 bag record`, on a slider that shares no code with the package."""
    step = expm(0.05 * np.array([[0, 1, 0], [0, -1 / MASS, 1 / MASS], [0, 0, 0]]))[:2]
    generator = np.random.default_rng(0)
    state = np.zeros(2)
    events = []
    for time in logs.WALL + 0.05 * np.arange(200):
        force = generator.uniform(-8, 8) - state @ [10, 5]
        events.append((time + 0.001, topics[0], logs.joints(time, slider=state)))
        events.append((time + 0.003, topics[1], logs.numbers([force])))
        state = step @ [*state, force + generator.uniform(-0.4, 0.4)]
    logs.write_bag(Path(BAG), events, "mcap")


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Start a reader off with the first step's file. Return a function that runs a later step."""
    monkeypatch.chdir(tmp_path)
    Path("outline.yaml").write_text(*blocks(section(TUTORIAL, "1."), "yaml"))

    def run(heading, log=BAG, only=None):
        printed = []
        for program, *words in commands(section(TUTORIAL, heading)):
            if words[:4] == ["bag", "record", "-o", BAG]:
                record_bag(words[4:])
            elif program == "safe-rlmpc" and only in (None, words[0]):
                assert main([log if word == BAG else word for word in words]) == 0
                printed.append(capsys.readouterr().out)
        return printed

    return run


def add_equations():
    (model,) = blocks(section(TUTORIAL, "From equations"), "yaml")
    Path("slider.yaml").write_text(Path("outline.yaml").read_text() + model)


def position_tube(printed):
    return float(re.search(r"^position <= 1 +\S+ +(\S+)", printed, re.MULTILINE)[1])


def claim(pattern):
    return float(re.search(pattern, " ".join(TUTORIAL.split()))[1])


def simulate_and_learn(follow):
    """Run steps 4 and 5, check what they promise, and return what `simulate` and `learn` say."""
    checked, simulated = follow("4.")
    assert position_tube(checked) < claim(r"under (\S+) cm") / 100
    assert simulated.endswith("violations: 0\n") and Path("out/sim/report.html").exists()
    learned, checked_again, validated = follow("5.")
    assert position_tube(checked_again) < position_tube(checked)
    assert validated.endswith("violations: 0\n")
    return simulated, learned


def test_the_tutorial_leads_from_equations_to_a_learned_controller(follow):
    follow("2.")
    add_equations()
    assert claim(r"the true (\S+) kg") == MASS
    for printed in simulate_and_learn(follow):
        low, high = map(float, re.search(r"^mass: (.*) to (.*)", printed, re.MULTILINE).groups())
        assert low <= MASS <= high < low + claim(r"under (\S+) kg")

    # A reader with no robot has only the log that the simulation wrote.
    assert f"`{SIMULATED_LOG}`" in TUTORIAL
    follow("5.", SIMULATED_LOG, only="learn")
    follow("From the bag", SIMULATED_LOG)
    assert load_problem("slider.yaml").model.B[1, 0] == pytest.approx(0.05 / MASS, rel=0.1)


def test_the_tutorial_leads_from_a_bag_to_a_learned_controller(follow):
    (inspected,) = follow("2.")
    assert "position[slider]" in inspected and "signals:" in inspected
    (identified,) = follow("From the bag")
    assert blocks(TUTORIAL, "text")[0] in identified
    simulate_and_learn(follow)
    # The nodes leave the same files as `simulate` does, but no report.
    shutil.copytree("out/sim", "out/robot", ignore=shutil.ignore_patterns("report.html"))
    follow("8.")
    assert Path("out/robot/report.html").exists()


def test_the_tutorial_has_no_block_that_those_tests_pass_over():
    headings = ("1.", "2.", "From equations", "From the bag", "4.", "5.", "8.")
    rest = TUTORIAL
    for heading in headings:
        rest = rest.replace(section(TUTORIAL, heading), "")
    assert {words[0] for words in commands(rest)} == {"ros2"}
    assert rest.count("```") == 2 * len(blocks(rest, "sh"))


# The reference. test/problem checks the problem file's keys, and test/nodes what ROS is offered.


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_s_options_are_listed(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    usage = capsys.readouterr().out.partition("\n\n")[0]
    rows = page("commands").splitlines()
    (index,) = (i for i, row in enumerate(rows) if re.match(rf"\| `{command}\b", row))
    listed = rows[index] + rows[index - 1] * ("Those" in rows[index] or "same" in rows[index])
    assert set(re.findall(r"--[a-z-]+", listed)) == set(re.findall(r"--[a-z-]+", usage))


def test_every_output_and_exported_name_is_documented():
    assert missing([*RUN_FILES, *REASONS], page("outputs")) == []
    assert missing(safe_rlmpc_ros.__all__, page("python")) == []


def test_the_python_examples_run_and_learn(monkeypatch):
    monkeypatch.chdir(ROOT)
    examples = blocks(page("python"), "python")
    assert examples
    for example in examples:
        names = {}
        exec(example, names)
        assert names["agent"].parameters.x_r[0] < -0.1


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(path):
    text = path.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor


@each_page
def test_files_and_benchmarks_that_are_named_exist(path):
    text = path.read_text(encoding="utf-8")
    names = re.findall(r"`(\w+/[\w/]*(?:\.py|\.yaml|\.rviz|/))`", text)
    modules = re.findall(r"\bbenchmarks\.[a-z_.]*[a-z]", text)
    names += [f"{module.replace('.', '/')}.py" for module in modules]
    for name in names:
        assert (ROOT / name).exists() or (PACKAGE / name).exists(), name


def test_the_readme_lists_every_page_and_the_examples_name_no_other():
    pages = {f"docs/{path.name}" for path in PAGES[1:]}
    assert set(re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text(encoding="utf-8"))) == pages
    files = [ROOT / "package.xml", *(ROOT / "config").rglob("*.yaml")]
    text = "".join(path.read_text(encoding="utf-8") for path in files)
    assert set(re.findall(r"docs/[\w-]+\.md", text)) <= pages
