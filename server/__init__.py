"""The HTTP service and its viewer."""
