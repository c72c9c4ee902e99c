"""The entry points, a file each."""
