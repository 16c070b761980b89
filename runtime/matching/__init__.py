"""From two panoramas to a warp, a pose and how far to trust it."""
