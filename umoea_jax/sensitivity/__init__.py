"""What holds an optimum in place: its multipliers and its first-order conditions."""
