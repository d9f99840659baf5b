"""Run every benchmark, each in a process of its own, and print their tables."""

import subprocess
import sys

from benchmarks.common import ROOT

NAMES = (
    *("release", "solve", "sample", "slow_loops"),
    *("learning", "quality", "contributions", "growth", "latency", "endurance"),
    *("reading", "nonlinear", "nonlinear_speed", "nonlinear_release", "soundness"),
    *("recovery", "trials"),
)

for name in NAMES:
    command = [sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            # The peers' solvers print from C, whatever their options say.
            if not line.startswith("Polishing not needed"):
                print(line, end="", flush=True)
    if process.returncode:
        sys.exit(f"benchmarks.{name} failed")
