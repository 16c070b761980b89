"""Finding and reading what a run is given: pictures, video, masks, GPS tracks, links and corrections."""
