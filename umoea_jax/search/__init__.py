"""One run as a state machine: the cycle, its episodes, and the ledger of what was evaluated."""
