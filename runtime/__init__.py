"""From bytes to matches, without torch."""
