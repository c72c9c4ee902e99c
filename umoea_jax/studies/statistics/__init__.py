"""Summaries, significance tests and rankings of finished runs. Nothing here solves a problem."""
