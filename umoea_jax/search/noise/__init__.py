"""Noisy problems, traced or black boxes: a search for the basin, and then stages that average."""
