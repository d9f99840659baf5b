"""Polytopes, noise sets and invariant sets."""
