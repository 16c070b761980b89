"""Measurements of speed, memory and behaviour under load: `sccm bench`."""
