"""Models and limits that are written as equations."""
