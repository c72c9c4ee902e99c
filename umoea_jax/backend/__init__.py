"""Compiling, the cache on disk, and what the machine has room for."""
