"""A user's ROS parameter file, made to yield to the launch arguments."""

import atexit
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.files import read_text


def file_arguments(path: str, given: Mapping[str, Any]) -> list[str]:
    """Return the arguments for a copy of a parameter file that lacks the `given` parameters.

    ROS lets a file's section for one node beat `-p`, so `shadow:=true` could otherwise be ignored.
    """
    if not path:
        return []
    try:
        # A tree of nodes keeps each value as it was written, which loading and dumping would not.
        document = yaml.compose(read_text(Path(path), 2**24, SafeRlmpcError), yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise SafeRlmpcError(f"{path}: not valid YAML: {error}") from None
    if not isinstance(document, yaml.MappingNode):
        raise SafeRlmpcError(f"{path}: expected node names, each with its ros__parameters")
    sections = [document]
    while sections:
        for key, section in sections.pop().value:
            if key.value == "ros__parameters" and isinstance(section, yaml.MappingNode):
                for name, _ in section.value:
                    # To delete it could leave an empty section, which ROS refuses.
                    name.value += "_overridden" * (name.value in given)
            elif isinstance(section, yaml.MappingNode):
                sections.append(section)
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".yaml", delete=False) as copy:
        yaml.serialize(document, copy, allow_unicode=True)
    atexit.register(Path(copy.name).unlink, missing_ok=True)
    return ["--params-file", copy.name]
