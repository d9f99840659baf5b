"""Where the bundled example files are, in a checkout and in an installation."""

from pathlib import Path

PACKAGE = "safe_rlmpc_ros"


def share_folder() -> Path:
    """Return the folder that holds `config/` and `launch/`."""
    here = Path(__file__).resolve().parent
    for prefix in here.parents:
        for folder in (prefix, prefix / "share" / PACKAGE):
            if (folder / "config" / "double_integrator.yaml").is_file() and (
                folder / "package.xml"
            ).is_file():
                return folder
    return here.parent


def find_problem(name: str) -> Path:
    """Return the path `name` if it exists, or else the bundled problem of that name if one does."""
    path = Path(name)
    # Only a bare name counts, so that a mistyped path never starts a robot on an example.
    if path.is_file() or not name.isidentifier():
        return path
    config = share_folder() / "config"
    bundled = (folder / f"{name}.yaml" for folder in (config, config / "arms"))
    return next((each for each in bundled if each.is_file()), path)
