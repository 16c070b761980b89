"""Merging views into components, by the edges of the view graph that agree with each other."""
