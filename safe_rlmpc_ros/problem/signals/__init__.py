"""Where numbers live in messages: one mapping for live topics and for bags."""
