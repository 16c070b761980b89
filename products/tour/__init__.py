"""The virtual tour."""
