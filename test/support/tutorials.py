"""The steps of a tutorial, taken from its page.

As a program, this follows every tutorial in a new clone and a new virtual environment, with the
pages' own `pip install` lines. It therefore needs only the standard library.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
# The arm comes last, so that the others cannot lean on its extra.
NAMES = ("plant", "base", "arm")
BAG = "slider_bag"
# The page offers this log to a reader who has no robot to record.
SIMULATED_LOG = "out/sim/trajectory.csv"
STEP_SECONDS = 900


class File(NamedTuple):
    name: str
    text: str


class Command(NamedTuple):
    words: list[str]


class Program(NamedTuple):
    code: str


def text_of(name: str, root: Path = ROOT) -> str:
    return (root / "docs" / f"tutorial-{name}.md").read_text(encoding="utf-8")


def steps(text: str) -> Iterator[File | Command | Program]:
    """Yield what a reader does with each block, in order. No block is passed over."""
    for prose, language, block in re.findall(r"(.*?)```(\w*)\n(.*?)```", text, re.DOTALL):
        saved = re.search(r"Save this as `(.*?)`", prose)
        if language == "yaml" and saved:
            yield File(saved[1], block)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                yield Command(shlex.split(line, comments=True))
        elif language == "python":
            yield Program(block)
        else:
            raise ValueError(f"the page does not say what to do with this block:\n{block}")


def follow_in_processes(text: str, clone: Path, environment: dict[str, str]) -> None:
    """Take each step as a reader with no robot does, and raise if one fails."""
    for step in steps(text):
        match step:
            case File(name, content):
                (clone / name).write_text(content, encoding="utf-8")
                continue
            case Command(["ros2", "bag", "record", *_]):
                continue
            case Command(written):
                words = [SIMULATED_LOG if word == BAG else word for word in written]
            case Program(code):
                words = ["python", "-I", "-c", code]  # -I keeps the clone's sources off the path
        subprocess.run(
            words,
            cwd=clone,
            env=environment,
            check=True,
            stdout=subprocess.DEVNULL,
            timeout=STEP_SECONDS,
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder, "clone")
        subprocess.run(["git", "clone", "--quiet", str(ROOT), str(clone)], check=True)
        venv.create(clone / ".venv", with_pip=True)
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        environment["PATH"] = f"{clone / '.venv' / 'bin'}{os.pathsep}{environment['PATH']}"
        environment["XDG_CACHE_HOME"] = str(Path(folder, "cache"))
        for name in sys.argv[1:] or NAMES:
            follow_in_processes(text_of(name, clone), clone, environment)
            print(f"docs/tutorial-{name}.md runs from a fresh install.", flush=True)


if __name__ == "__main__":
    main()
