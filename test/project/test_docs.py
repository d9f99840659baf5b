"""The manual is short, its examples run, and it names what the code has and nothing else."""

import re
import runpy
import shlex

import pytest
from plants import ROOT

import safe_rlmpc_ros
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


def missing(names, text):
    assert names
    return [name for name in names if not re.search(rf"`[^`\n]*\b{re.escape(name)}\b.*?`", text)]


# The reference. test/problem checks the problem file's keys, and test/nodes what ROS is offered.


def test_the_manual_is_under_20_000_words():
    assert sum(len(path.read_text(encoding="utf-8").split()) for path in PAGES) < 20_000


def test_every_command_is_listed_and_every_option_that_is_named_exists(capsys):
    assert missing(COMMANDS, page("install")) == []
    options = {}
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            main([command, "--help"])
        options[command] = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    for path in PAGES:
        text = path.read_text(encoding="utf-8")
        # One of these is ros2's, and the other a benchmark's.
        named = set(re.findall(r"`(--[a-z-]+)", text)) - {"--show-args", "--swing"}
        assert named <= set().union(*options.values()), path.name
        for program, *words in commands(text):
            if program == "safe-rlmpc" and words[0] != "--help":
                assert {word for word in words if word.startswith("--")} <= options[words[0]]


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


def test_the_example_s_own_estimator_moves_the_reference_towards_the_target(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_estimator.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < -0.1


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
    modules += [f"benchmarks.{name}" for name in re.findall(r"`((?:speed|results)\.\w+)`", text)]
    names += [f"{module.replace('.', '/')}.py" for module in modules]
    for name in names:
        assert (ROOT / name).exists() or (PACKAGE / name).exists(), name


def test_the_readme_lists_every_page_and_no_file_names_another():
    pages = {f"docs/{path.name}" for path in PAGES[1:]}
    assert set(re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text(encoding="utf-8"))) == pages
    files = [ROOT / "package.xml", *(ROOT / "config").rglob("*.yaml"), *PACKAGE.rglob("*.py")]
    files += (ROOT / "examples").glob("*.*")
    text = "".join(path.read_text(encoding="utf-8") for path in files)
    assert set(re.findall(r"docs/[\w-]+\.md", text)) <= pages
