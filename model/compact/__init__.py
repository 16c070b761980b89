"""The parts of the shipped `compact` preset."""
