"""The small interfaces that a family implements where they apply."""
