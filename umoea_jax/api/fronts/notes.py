"""What a front keeps beside its batches' checkpoints: each batch's plan, and the objectives at its answers.

A batch is planned from the answers before it, which improve when a call is resumed after its time limit.
With new plans, all the later batches' work would be lost.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from umoea_jax.results import storage
from umoea_jax.results.files import write_atomically

_NAME = "front.npz"


class Notes:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._arrays: storage.Arrays = {}
        if folder and (folder / _NAME).exists():
            with storage.reading(folder / _NAME) as (_, arrays):
                self._arrays = arrays

    def recall(self, name: str, work_out: Callable[[], np.ndarray]) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = work_out()
        return self._arrays[name]

    def save(self) -> None:
        try:
            if self._folder:
                self.write(self._folder)
        except OSError as error:
            warnings.warn(f"cannot write {error.filename}; resuming would repeat some work", stacklevel=2)

    def write(self, folder: Path, private: bool = False) -> None:
        write_atomically(folder / _NAME, storage.pack({"kind": "front"}, self._arrays), private)
