"""Bags and CSV logs to transitions, and what is learned from them offline."""
