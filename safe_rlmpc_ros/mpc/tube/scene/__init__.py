"""The tube MPC in a scene: narrower limits and obstacles, as data for each sample."""
