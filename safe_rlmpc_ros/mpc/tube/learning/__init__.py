"""How the tube MPC learns: its estimators, and the step that keeps their advice safe."""
