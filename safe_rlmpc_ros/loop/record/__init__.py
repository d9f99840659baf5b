"""The output folder: what a run writes, and what a restart reads back."""
