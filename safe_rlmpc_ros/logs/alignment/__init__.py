"""Streams of any format to samples: one clock, one rate, and the inputs that acted."""
