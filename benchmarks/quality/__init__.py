"""The parts of quality_peers.py."""
