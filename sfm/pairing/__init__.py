"""Choosing pairs of views, and matching them."""
