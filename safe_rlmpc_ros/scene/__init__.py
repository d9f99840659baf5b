"""The scene: obstacles, scanned points and narrower limits, which may change at any sample."""
