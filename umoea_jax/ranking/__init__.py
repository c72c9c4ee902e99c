"""Evaluated points, their violation and their order."""
