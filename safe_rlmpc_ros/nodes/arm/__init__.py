"""What the nodes add for a problem with a `robot`."""
