"""Arms from a URDF: plan a reference, bound the error of tracking it, and verify that tube."""
