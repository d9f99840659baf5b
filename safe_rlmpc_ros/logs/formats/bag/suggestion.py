"""A first `signals` section for a bag, from its topics' types and names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

MAX_FIELDS = 24
_COMMAND = re.compile(r"cmd|command|control\b|effort|force|torque|thrust|input|duty|pwm|drive$")
_NOT_SIGNALS = re.compile(r"/(clock|rosout|tf|tf_static|parameter_events|diagnostics|transition)$")
# The fields that are usually meant, by type. The first type that a bag has gives the states.
_USUAL = {
    "JointState": r"(position|velocity)\[.*",
    "Odometry": r"pose\.pose\.(position\.[xy]|orientation\.yaw)",
    "PoseStamped": r"pose\.(position\.[xy]|orientation\.yaw)",
    "Twist": r"linear\.x|angular\.z",
    "TwistStamped": r"twist\.(linear\.x|angular\.z)",
    "AckermannDrive": r"speed|steering_angle",
    "AckermannDriveStamped": r"drive\.(speed|steering_angle)",
}
Topic = Mapping[str, Any]


def suggested_signals(topics: Sequence[Topic]) -> str | None:
    """Return `states`, `inputs` and `signals` as YAML, or `None` if no two topics suit."""
    usable = [
        topic for topic in topics if _fields(topic) and not _NOT_SIGNALS.search(topic["name"])
    ]
    commands = [topic for topic in usable if _COMMAND.search(topic["name"].lower())]
    states = [topic for topic in usable if topic not in commands]
    if not (commands and states):
        return None
    order = [*_USUAL, None]
    state = min(
        states, key=lambda topic: (order.index(_known_type(topic)), "state" not in topic["name"])
    )
    command = max(commands, key=lambda topic: topic["messages"])
    signals = {
        key: {"topic": topic["name"], "type": topic["type"], "fields": _fields(topic)}
        for key, topic in (("state", state), ("command", command))
    }
    names = {"states": _names(state), "inputs": _names(command)}
    all_names = [*names["states"], *names["inputs"]]
    if len(set(all_names)) < len(all_names):
        names = {
            "states": [f"state{i}" for i in range(len(names["states"]))],
            "inputs": [f"input{i}" for i in range(len(names["inputs"]))],
        }
    section = {**names, "signals": signals}
    return yaml.safe_dump(section, default_flow_style=None, sort_keys=False, width=100).rstrip()


def _known_type(topic: Topic) -> str | None:
    name = topic["type"].rpartition("/")[2]
    return name if name in _USUAL else None


def _fields(topic: Topic) -> list[str]:
    """Return the field paths to suggest: the usual ones of a known type, or else all of a few."""
    all_but_long_arrays = r"(?!.*\[\d+\.\.\d+\]).*"
    pattern = _USUAL.get(_known_type(topic) or "", all_but_long_arrays)
    fields = [field for field in topic["fields"] if re.fullmatch(pattern, field)]
    return fields if len(fields) <= MAX_FIELDS else []


def _names(topic: Topic) -> list[str]:
    """Return `slider_position` for `position[slider]`, and the topic's own name for `data`."""
    names = []
    for field in _fields(topic):
        path = re.sub(r"^data\b", topic["name"].rpartition("/")[2], field)
        words = re.findall(r"\w+", path)[-2:]
        is_joint = field.endswith("]") and not words[-1].isdecimal()
        names.append("_".join(reversed(words) if is_joint else words))
    return names
