"""YAML's own tags are read, and no others."""

import pytest
import yaml
from plants import ROOT, example

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import ProblemError


def test_a_tag_sets_the_type_whatever_the_quotes():
    problem = example(
        "double_integrator",
        "sample_time=!!float 1e-3",
        "cost.input_weight=[!!float '2']",
        "mpc.horizon=!!int '12'",
        "name=!!str 1.50",
        "learning.refuse_worse=!!bool 'false'",
        "constraints.state_max=!!seq [!!float .inf, !!null '']",
    )
    assert (problem.sample_time, problem.mpc.horizon, problem.name) == (0.001, 12, "1.50")
    assert problem.learning.refuse_worse is False
    assert problem.limits.state_max.tolist() == [float("inf")] * 2


@pytest.mark.parametrize("name", ["double_integrator", "diff_drive"])
@pytest.mark.parametrize("style", [{"canonical": True}, {"default_style": '"'}])
def test_a_file_in_which_pyyaml_tags_everything_is_the_same_problem(name, style, tmp_path):
    content = yaml.safe_load((ROOT / "config" / f"{name}.yaml").read_text())
    path = tmp_path / "tagged.yaml"
    path.write_text(yaml.safe_dump(content, sort_keys=False, **style))
    assert "!!float" in path.read_text()
    assert load_problem(path).fingerprint == example(name).fingerprint


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("!!float fast", "'fast' cannot be read as !!float"),
        ("!!float true", "'true' cannot be read as !!float"),
        ("!!int 1.5", "'1.5' cannot be read as !!int"),
        ("!!float [1]", "!!float does not fit"),
        ("!!seq 1", "!!seq does not fit"),
        ("!float 1", "!float is not supported"),
        ("!!python/float 1", "!!python/float is not supported. The only tags are !!float"),
    ],
)
def test_a_wrong_tag_is_refused_with_its_cause(text, cause):
    with pytest.raises(ProblemError, match=cause):
        example("double_integrator", f"sample_time={text}")
