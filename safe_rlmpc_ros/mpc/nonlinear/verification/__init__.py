"""Step two of a sample: bound the tube around a plan, and check every limit against it."""
