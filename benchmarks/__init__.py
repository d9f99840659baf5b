"""Benchmarks. `python -m benchmarks` runs all, and `python -m benchmarks.speed.solve` runs one."""

import sys
from pathlib import Path

# They run at full length the scenarios that the tests sample.
sys.path.append(str(Path(__file__).resolve().parents[1] / "test" / "support"))
