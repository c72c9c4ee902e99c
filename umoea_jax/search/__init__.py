"""One run as a state machine: its timetable, its cycle and episodes, and the ledger of what it evaluated."""
