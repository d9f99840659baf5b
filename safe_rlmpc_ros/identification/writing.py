"""A document as the text of a problem file."""

from collections.abc import Sequence
from typing import Any

import yaml

from safe_rlmpc_ros.identification.problem_file import has_equations
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.text import printable


def as_yaml(document: Document, comments: Sequence[str]) -> str:
    """Return the text of a problem file that begins with `comments`."""
    data = document.data
    width = None
    if has_equations(document):
        model = dict(data["model"])
        for key in ("let", "equations"):
            if model.get(key):
                model[key] = _Lines(model[key])
        data = {**data, "model": model}
        width = 10**6  # so that no expression is broken across lines
    body = yaml.dump(
        data,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=width,
    )
    return "".join(f"# {printable(line)}".rstrip() + "\n" for line in comments) + body


class _Lines(dict[str, Any]):
    """A mapping that is written with one key a line."""


class _Dumper(yaml.SafeDumper):
    """Writes YAML without anchors, whose strings read back as strings under YAML 1.2."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # PyYAML follows YAML 1.1, and would leave a name such as 1e3 bare, to be read as a number.
        is_plain = data[:1].isalpha() and data.lower() not in ("null", "true", "false")
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if is_plain else "'")

    def represent_lines(self, data: _Lines) -> yaml.MappingNode:
        return self.represent_mapping("tag:yaml.org,2002:map", data, flow_style=False)


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(_Lines, _Dumper.represent_lines)
