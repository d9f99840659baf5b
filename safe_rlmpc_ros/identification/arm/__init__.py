"""What an arm's logs say about its payload, its friction and its servos."""
