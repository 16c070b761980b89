"""From poses to what people open."""
