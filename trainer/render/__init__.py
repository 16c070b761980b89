"""Seeded indoor and outdoor scenes, ray-cast with exact depth and poses."""
