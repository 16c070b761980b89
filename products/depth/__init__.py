"""Depth maps and the dense cloud."""
