"""A fixed sample of all that the optimiser is good at, against the figures that a release gave."""
