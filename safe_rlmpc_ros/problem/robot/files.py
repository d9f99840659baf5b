"""Finds a URDF and its meshes, and expands xacro."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.files import read_text
from safe_rlmpc_ros.problem.robot.extra import library

MAX_URDF_BYTES = 32 * 2**20
PACKAGE = "package://"


@dataclass(frozen=True)
class Locator:
    """Turns the file names in a problem or a URDF into paths.

    Attributes:
        folder: What a relative name is relative to.
        packages: Folders that hold packages, or that are one. They are searched first.
    """

    folder: Path
    packages: Sequence[Path]

    def path(self, name: str) -> Path:
        """Return the absolute path for a name, which need not exist.

        Raises:
            ProblemError: If it names a package that is not found.
        """
        if name.startswith(PACKAGE):
            package, _, inside = name.removeprefix(PACKAGE).partition("/")
            return self.package(package) / inside
        return (self.folder / name.removeprefix("file://")).absolute()

    def package(self, name: str) -> Path:
        """Return a package's folder, from `packages`, the ament index or an installed wheel."""
        prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
        places = [
            *(folder / name for folder in self.packages),
            *(folder for folder in self.packages if folder.name == name),
            *(Path(prefix) / "share" / name for prefix in prefixes),
            *(Path(entry) / "cmeel.prefix" / "share" / name for entry in sys.path),
            Path(sys.prefix) / "share" / name,
            # A description that was never installed still finds its own meshes.
            *(folder for folder in (self.folder, *self.folder.parents) if folder.name == name),
        ]
        for place in places:
            if place.is_dir():
                return place.absolute()
        raise ProblemError(
            f"the package {name} is not found. Source its workspace, or add the folder that holds "
            "it to robot.packages"
        )


def read_urdf(path: Path, locator: Locator) -> str:
    """Return a file's URDF, with any xacro expanded."""
    text = read_text(path, MAX_URDF_BYTES, ProblemError)
    if path.suffix != ".xacro" and "<xacro:" not in text:
        return text
    xacro = library("xacro")
    arguments = library("xacro.substitution_args")
    # xacro has no option for where $(find ...) looks, and it would ask only the ament index.
    with patch.object(arguments, "_eval_find", lambda name: str(locator.package(name))):
        try:
            return str(xacro.process_file(str(path)).toxml())
        except Exception as error:
            raise ProblemError(f"xacro cannot expand {path}: {error}") from None
