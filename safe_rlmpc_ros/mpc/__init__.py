"""The family interface, the QP that families share, and a folder for each family."""
