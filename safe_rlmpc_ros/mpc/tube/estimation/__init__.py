"""The linear observer that stands in for states which no sensor measures."""
