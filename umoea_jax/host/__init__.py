"""Searches that Python drives, behind one ask/tell protocol."""
