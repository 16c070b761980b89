"""From bytes to a panorama on the sphere."""
