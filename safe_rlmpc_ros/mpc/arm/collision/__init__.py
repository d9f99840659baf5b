"""Whether a tube is clear of the scene, and of the arm itself."""
