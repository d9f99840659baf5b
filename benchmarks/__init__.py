"""Benchmarks. `python -m benchmarks` runs all, and `python -m benchmarks.speed.solve` runs one."""

import os
import sys
from pathlib import Path

# As on the nodes. On a busy machine, further threads would mostly wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# They run at full length the scenarios that the tests sample.
sys.path.append(str(Path(__file__).resolve().parents[1] / "test" / "support"))
