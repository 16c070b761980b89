"""Public datasets, converted to the project's format."""
