"""The parts of the controller, each with one step of its sample."""
