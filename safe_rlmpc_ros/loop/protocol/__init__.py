"""The messages between the three roles, and their forms on the wire."""
