"""Homes and workplaces of several rooms, shot as people shoot them: one or two tripod views a room."""
