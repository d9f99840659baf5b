"""What the benchmarks share: plants, tables, and the peers' formulations."""
