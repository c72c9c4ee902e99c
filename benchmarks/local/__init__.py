"""The local solver beside its peers: `python -m local --help`, from this folder's parent."""
