"""Models and noise sets from recordings. No file format is known here."""
