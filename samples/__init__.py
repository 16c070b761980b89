"""A rendered pair and its true pose."""
