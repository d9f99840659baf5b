"""One folder for each kind of log file."""
