"""The `medium` preset: the paper's coarse stage over DINOv2, in front of the `compact` model."""
