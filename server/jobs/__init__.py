"""Whole reconstructions as jobs over HTTP."""
