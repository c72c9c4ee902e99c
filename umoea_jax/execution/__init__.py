"""Runs onto cores, devices and hosts, in chunks, with progress, checkpoints and Ctrl-C between them."""
