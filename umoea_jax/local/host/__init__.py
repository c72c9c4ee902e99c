"""Local and integer search on the host, with NumPy and SciPy."""
