"""Suggests references, and accepts only those that are verified."""
