"""Where a message's frame was, in the frame of the state, at the time of its stamp."""
