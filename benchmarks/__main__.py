"""Run every benchmark, each in a process of its own, and print their tables."""

import argparse
import pkgutil
import subprocess
import sys

from benchmarks.support.common import ROOT

FOLDERS = ("speed", "results")
# It is no benchmark: it writes the README's picture anew.
LEFT_OUT = ("results.picture",)
NAMES = [
    f"{folder}.{module.name}"
    for folder in FOLDERS
    for module in pkgutil.iter_modules([str(ROOT / "benchmarks" / folder)])
    if f"{folder}.{module.name}" not in LEFT_OUT
]


def succeeds(name: str) -> bool:
    """Run one benchmark, and say whether it ended well."""
    command = [sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}"]
    print(f"\n## benchmarks.{name}", flush=True)
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            # The peers' solvers print from C, whatever their options say.
            if not line.startswith("Polishing not needed"):
                print(line, end="", flush=True)
    return process.returncode == 0


def main() -> None:
    """Run them all, even after one has failed, since together they take hours."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these, such as speed.solve")
    parser.add_argument("--list", action="store_true", help="name them, and run none")
    flags = parser.parse_args()
    for name in flags.names:
        if name not in NAMES:
            parser.error(f"{name} is none of {', '.join(NAMES)}")
    names = flags.names or NAMES
    if flags.list:
        print("\n".join(names))
        return
    failed = [name for name in names if not succeeds(name)]
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
