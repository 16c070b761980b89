"""Writing a result, and reading it again."""
