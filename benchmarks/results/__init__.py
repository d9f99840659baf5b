"""What is learned, and whether the limits hold."""
