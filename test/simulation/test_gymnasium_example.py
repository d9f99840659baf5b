"""The example that wraps a Gymnasium environment, whose plant shares no code with ours."""

import re
import runpy

import pytest
from plants import ROOT


@pytest.mark.slow
def test_random_actions_drop_the_pole_only_without_the_filter(monkeypatch, capsys):
    pytest.importorskip("mujoco")
    pytest.importorskip("imageio")  # which Gymnasium's MuJoCo environments import
    pytest.importorskip("gymnasium", minversion="1.0")
    monkeypatch.setattr("sys.argv", ["gymnasium_filter.py", "--steps", "100"])
    runpy.run_path(str(ROOT / "examples" / "gymnasium_filter.py"), run_name="__main__")
    output = capsys.readouterr().out
    without, within = map(int, re.findall(r"(\d+) falls", output))
    assert without > 5 and within == 0
    assert 0 < int(re.findall(r"changed (\d+)", output)[0]) < 100
