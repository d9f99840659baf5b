"""Simulated plants, noise, closed-loop runs and Monte Carlo evidence."""
