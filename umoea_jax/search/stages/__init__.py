"""The stages of a round, a file each.

A stage is a chain of pure functions of the machine and the state. Each but the last also returns things to
pass on, and all later ones get these as further arguments, with each question replaced by its answer.
"""
