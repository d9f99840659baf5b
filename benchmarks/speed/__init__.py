"""Time and memory, each as a ratio to a peer or to an earlier release in the same run."""
