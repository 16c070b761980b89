"""The parts of the `paper` preset, as its authors released it."""
