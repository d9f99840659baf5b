"""Step one of a sample: suggest a plan. Nothing here is trusted."""
