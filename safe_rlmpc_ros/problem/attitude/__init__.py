"""Attitudes as unit quaternions: the key `quaternions`."""
