"""The accelerator's path: checked and timed on a GPU, or counted without one."""
