"""Plants that are not their controller's model, and days of work for them.

The tests run a few of each, and the benchmarks run them all.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
