"""Poses of views that share little, such as those of two rooms with a door between them."""
