"""From a match to what the user gets."""
