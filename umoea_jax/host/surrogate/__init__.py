"""Searches on the host that fit models to the calls so far: for few calls, and for noisy ones."""
