"""What a solve returns: the result, its printout and its file."""
