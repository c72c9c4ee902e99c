"""Benchmarks and studies: each solves problems, keeps the runs in a folder, and returns a `Study`."""
