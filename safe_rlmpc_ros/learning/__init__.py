"""Gradient estimators, and the step that keeps their advice safe."""
