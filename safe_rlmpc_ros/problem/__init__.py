"""The problem file: its schema, validation and discretisation."""
