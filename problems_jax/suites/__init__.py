"""Benchmark suites and engineering designs, and the catalogue that lists them."""
