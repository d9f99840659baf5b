"""From YAML text to a document, and from each of its sections to validated values."""
