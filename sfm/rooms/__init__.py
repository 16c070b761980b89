"""Joining components that see each other only through a door or up a stair."""
