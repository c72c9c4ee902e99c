"""Searches on the host that fit models to the calls so far, for a black box with few calls."""
