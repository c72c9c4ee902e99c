"""Calling a user's function from the host: workers, failures, the memo and the journal."""
