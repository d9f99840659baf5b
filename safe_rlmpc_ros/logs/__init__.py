"""Bags and CSV logs to transitions, and learning from them offline."""
