"""The unknowns of given equations, from recordings. Only such a model imports this folder."""
