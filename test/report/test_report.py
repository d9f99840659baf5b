"""report.html and the commands around it, on folders that the real loop wrote."""

import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from plants import DOUBLE_INTEGRATOR, SCALAR, published, random_plant

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.report.canvas import MAX_POINTS, thinned
from safe_rlmpc_ros.report.folder import read_run
from safe_rlmpc_ros.simulation.closed_loop import run_agent
from safe_rlmpc_ros.simulation.plant import Plant

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning:safe_rlmpc_ros", "error::UserWarning:safe_rlmpc_ros"
)
FIXED = "learning.method=none"
ALWAYS = {"Trajectories and limits", "Cost", "Invariant sets", "Noise", "Stability"}


class Page(HTMLParser):
    """The page as a browser parses it: its tags, its text, and the text in each figure."""

    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self.pieces = []
        self.figures = {}
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.figures[attributes["alt"]] = [node.text for node in svg.findall(".//{*}text")]

    def handle_data(self, data):
        self.pieces.append(data)


def report(folder, problem, steps, plant=None):
    recorder = Recorder(problem, folder)
    run_agent(SafeAgent(problem, listener=recorder), plant or Plant(problem), range(steps))
    recorder.close()
    return Page(write_report(problem, folder))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    assert main(["simulate", "double_integrator", "--steps", "600", "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def copied(learned, tmp_path):
    return shutil.copytree(learned, tmp_path / "copy")


def test_the_verdict_comes_first_and_agrees_with_the_summary(learned):
    page = Page(learned / "report.html")
    summary = json.loads((learned / "summary.json").read_text())
    html = (learned / "report.html").read_text(encoding="utf-8")
    saved = 1 - summary["final_cost"] / summary["baseline_cost"]
    verdict = f"Every limit held for 600 steps. Learning lowered the cost by {saved:.0%}."
    assert html.index(verdict) < html.index("<img")
    assert f"Of {summary['proposals']} proposals, {summary['updates_applied']} took" in page.text
    assert f"at most {100 * summary['escape_bound']:.2g}%" in page.text
    assert "independent" in page.text
    assert set(page.figures) == ALWAYS | {"Parameters and TD error", "Timeline"}
    assert {"maximal set", "terminal set", "minimal set"} <= set(page.figures["Invariant sets"])
    assert {"residuals", "hull", "last W", "simulated noise"} <= set(page.figures["Noise"])


def test_the_page_needs_no_other_file(learned):
    page = Page(learned / "report.html")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe"}


def test_the_command_rebuilds_the_same_page_whatever_the_users_style(learned, copied):
    (copied / "report.html").unlink()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert main(["report", "double_integrator", str(copied)]) == 0
        assert matplotlib.rcParams["font.size"] == 30
    assert (copied / "report.html").read_bytes() == (learned / "report.html").read_bytes()


def test_names_stay_text(tmp_path):
    names = ["<b>x", "$a_{$", "_x"]
    overrides = [f"states={json.dumps(names[:2])}", "inputs=[_x]", "name='</title><i>&amp;'"]
    page = report(tmp_path, published("double_integrator", FIXED, *overrides), 30)
    assert not page.tags & {"b", "i"}
    assert {*names, "</title><i>&amp;"} <= set(page.pieces)
    assert set(names) <= set(page.figures["Trajectories and limits"])
    assert set(names[:2]) <= set(page.figures["Invariant sets"]) & set(page.figures["Noise"])


@pytest.mark.parametrize(
    "make",
    [
        lambda: published("quadcopter"),
        lambda: published("flat_noise"),
        lambda: published("double_integrator", "model.delay=1", "simulation.initial_state=[0, 0]"),
        lambda: random_plant(0, 1, beyond=True),
        lambda: random_plant(0, 40, overrides=[FIXED]),
    ],
    ids=["unbounded states", "flat noise", "delay", "1 state", "40 states"],
)
def test_every_figure_is_drawn_for(make, tmp_path):
    page = report(tmp_path, make(), 70)
    assert set(page.figures) >= ALWAYS
    assert "Every limit held for 70 steps" in page.text
    assert "Not computed" not in page.text


@pytest.mark.slow
@pytest.mark.parametrize("path", [SCALAR, DOUBLE_INTEGRATOR], ids=["scalar", "tube"])
@pytest.mark.parametrize(("steps", "verdict"), [(0, "No sample"), (1, "held for 1 step.")])
def test_the_shortest_runs(path, steps, verdict, tmp_path):
    page = report(tmp_path, load_problem(path), steps)
    assert verdict in page.text
    assert "Invariant sets" in page.figures


def test_a_shove_is_reported_as_a_breach_a_violation_and_a_recovery(tmp_path):
    problem = published("double_integrator", FIXED)
    noise = iter([np.array([1.5 * (step == 20), 0]) for step in range(60)])
    page = report(tmp_path, problem, 60, Plant(problem, noise=noise))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert f"A limit was broken at {summary['violations']} of 60 steps" in page.text
    assert "first at 2.1 s. The worst was position" in page.text
    assert f"For {summary['modes']['recovery']} steps the state was outside" in page.text
    assert "Of 59 residuals, 1 fell outside" in page.text
    assert np.flatnonzero(read_run(problem, tmp_path).breach).tolist() == [21]
    assert "breach" in page.figures["Noise"]


def test_an_offline_run_claims_nothing_for_the_logged_controller(learned, tmp_path):
    problem = published("double_integrator")
    log = read_run(problem, learned)
    recorder = Recorder(problem, tmp_path)
    agent = SafeAgent(problem, listener=recorder)
    for counting in (True, True, False):
        recorder.counting = counting
        agent.reset()
        for step in range(60):
            agent.observe(log.states[step], log.inputs[step], 1.7e9 + 0.1 * step)
    recorder.close()
    page = Page(write_report(problem, tmp_path))
    assert "Learned offline from 120 logged samples" in page.text
    assert "Every limit held" not in page.text
    assert "Stability" not in page.figures
    assert "proposal" in page.figures["Timeline"]
    assert "10" in page.figures["Trajectories and limits"]


def test_a_folder_left_by_a_kill(copied):
    for name in ("summary.json", "parameters.json"):
        (copied / name).unlink()
    for name, share in (("trajectory.csv", 0.9), ("stability.csv", 0.8), ("events.jsonl", 0.5)):
        content = (copied / name).read_bytes()
        (copied / name).write_bytes(content[: int(share * len(content))])
    rows = (copied / "stability.csv").read_text().count("\n") - 1
    page = Page(write_report(published("double_integrator"), copied))
    assert f"Every limit held for {rows} steps" in page.text
    assert "left no summary" in page.text
    assert "the last parameters were not recorded" in page.text


def test_rows_stay_paired_when_a_restart_appends_to_unequal_files(learned, copied):
    for name, lost in (("trajectory.csv", slice(101, 131)), ("stability.csv", slice(111, 131))):
        lines = (copied / name).read_text().splitlines(keepends=True)
        del lines[lost]
        (copied / name).write_text("".join(lines))
    whole, cut = (read_run(published("double_integrator"), path) for path in (learned, copied))
    kept = np.r_[:100, 130:600]
    assert np.array_equal(cut.states, whole.states[kept])
    assert np.array_equal(cut.margin, whole.margin[kept])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("trajectory.csv", None, "trajectory.csv: cannot be read"),
        ("trajectory.csv", "time,x\n0,1\n", "has 2 columns"),
        ("stability.csv", "time\n0,1,two,3,4,5\n", "not a table of numbers"),
        ("events.jsonl", "{}\n", "events.jsonl:1: not an event"),
        ("summary.json", "[1]", "not a JSON object"),
        ("parameters.json", '{"fingerprint": "0"}', "another model"),
    ],
)
def test_a_bad_folder_is_refused_and_keeps_its_page(learned, copied, capsys, name, content, cause):
    (copied / name).unlink()
    if content is not None:
        (copied / name).write_text(content)
    assert main(["report", "double_integrator", str(copied)]) == 2
    assert cause in capsys.readouterr().err
    assert (copied / "report.html").read_bytes() == (learned / "report.html").read_bytes()


def test_thinning_a_million_samples_keeps_every_lone_extreme():
    values = np.random.default_rng(0).uniform(-1, 1, 1_000_003)
    spikes = np.arange(7, len(values), 9973)
    values[spikes] = 5 * (-1) ** np.arange(len(spikes))
    values[spikes + 1] = np.nan
    kept = thinned(values)
    assert len(kept) <= MAX_POINTS + 2
    assert {0, len(values) - 1, *spikes} <= set(kept)


@pytest.mark.slow
def test_reproduce_finds_the_papers_numbers(tmp_path, capsys):
    assert main(["reproduce", "--out", str(tmp_path)]) == 0
    table = (tmp_path / "comparison.md").read_text(encoding="utf-8")
    assert table in capsys.readouterr().out
    cells = [[cell.strip() for cell in line.split("|")] for line in table.splitlines() if line]
    ours = {row[1]: row[3] for row in cells}
    assert ours["Region of attraction, first"] == "[-8.9, 0.1]"
    assert ours["Region of attraction, last"] == "[-4.4, 0.1]"
    for rule in ("Backtracking", "Constrained"):
        assert json.loads(f"[{ours[f'{rule}: last K, a_s']}]") == pytest.approx([11, 0.9], 1e-3)
        assert float(ours[f"{rule}: greatest s"]) <= 0.1
    paces = [int(ours[f"{rule}: steps to reach them"]) for rule in ("Backtracking", "Constrained")]
    assert 0 < paces[0] < paces[1]
    assert ours["Steps with a limit broken"] == "0 of 3000"
    assert float(ours["ζ that keeps W from rising"]) <= 0.1
    assert (tmp_path / "double_integrator.png").read_bytes().startswith(b"\x89PNG")
    pages = [Page(path) for path in tmp_path.glob("*/report.html")]
    assert [set(page.figures) > ALWAYS for page in pages] == [True] * 3


def test_a_true_cost_shows_what_was_tried_and_learned(tmp_path, capsys):
    words = ["forward_command", "--set", "cost.expression=abs(position - 0.2)"]
    assert main(["simulate", *words, "--steps", "1500", "--out", str(tmp_path)]) == 0
    page = Page(tmp_path / "report.html")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["aim_offset"][0] == pytest.approx(0.2, abs=0.01)
    assert f"it kept {summary['steps_kept']} and took back" in page.text and summary["steps_kept"]
    assert "Learning lowered the cost" in page.text and "step kept" in page.figures["Timeline"]
    assert "aim offset: 0." in capsys.readouterr().out


@pytest.mark.parametrize("command", [["simulate"], ["validate", "--runs", "1", "--workers", "1"]])
def test_a_simulated_plant_has_no_meter(command, capsys):
    assert main([*command, "forward_command", "--set", "cost.measured=true", "--steps", "50"]) == 0
    printed = capsys.readouterr()
    assert "mean stage cost" not in printed.out
    assert ("measures no cost" in printed.err) == (command == ["simulate"])
