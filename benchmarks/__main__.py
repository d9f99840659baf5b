"""Run every benchmark, each in a process of its own, and print their tables."""

import pkgutil
import subprocess
import sys

from benchmarks.support.common import ROOT

FOLDERS = ("speed", "results")
# It draws the README's picture, and prints nothing.
LEFT_OUT = ("results.picture",)
NAMES = [
    f"{folder}.{module.name}"
    for folder in FOLDERS
    for module in pkgutil.iter_modules([str(ROOT / "benchmarks" / folder)])
    if f"{folder}.{module.name}" not in LEFT_OUT
]

for name in NAMES:
    command = [sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            # The peers' solvers print from C, whatever their options say.
            if not line.startswith("Polishing not needed"):
                print(line, end="", flush=True)
    if process.returncode:
        sys.exit(f"benchmarks.{name} failed")
