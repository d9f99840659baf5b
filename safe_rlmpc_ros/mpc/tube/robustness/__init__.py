"""What a learning step must keep of the first feedback's tolerance to a wrong model."""
