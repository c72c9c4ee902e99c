"""What a run on a black box is made of: its searches, its memory of calls, and its workers."""
