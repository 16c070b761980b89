"""From a folder of panoramas to a COLMAP reconstruction."""
