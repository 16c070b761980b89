"""The frame (x right, y down, z forward), rotations of panoramas, pose and triangulation."""
