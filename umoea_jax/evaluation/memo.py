"""The points that a run has had evaluated, so that none is called twice."""

from __future__ import annotations

from itertools import islice

import numpy as np

from umoea_jax.host.protocol import Answers, Evaluated, HostPoints
from umoea_jax.host.surrogate.archive import UnitCube

_MAX_BYTES = 2**27
_ENTRY_BYTES = 150  # Python's own, for each point
_NEAR_TRIES = 4
_TRIES = 30


class Memo:
    """When it is full it forgets the older half."""

    def __init__(self, cube: UnitCube) -> None:
        self._cube = cube
        self._values: dict[bytes, bytes] = {}

    def add(self, keys: list[bytes], values: Answers) -> None:
        self._values.update(zip(keys, _as_bytes(values), strict=True))
        if keys and len(self._values) * (len(keys[0]) + values[0].nbytes + _ENTRY_BYTES) > _MAX_BYTES:
            self._values = dict(islice(self._values.items(), len(self._values) // 2, None))

    def repeats(self, keys: list[bytes]) -> list[int]:
        """The places of those that are known, or that stand earlier in the list too."""
        if self._values.keys().isdisjoint(keys) and len(set(keys)) == len(keys):
            return []
        first = {key: place for place, key in reversed(list(enumerate(keys)))}
        return [place for place, key in enumerate(keys) if key in self._values or first[key] != place]

    def recall(self, keys: list[bytes], called: list[bytes], values: Answers) -> Answers:
        """The values of points that are known, or among those just `called`."""
        latest = dict(zip(called, _as_bytes(values), strict=True))
        joined = b"".join(latest.get(key) or self._values[key] for key in keys)
        return np.frombuffer(joined, values.dtype).reshape(len(keys), -1)

    def calls(self, none: Evaluated) -> Evaluated:
        """All that it knows, oldest first, in arrays as wide as those of `none`."""
        parts = zip(self.state, none, strict=True)
        return Evaluated(*(part.view(like.dtype).reshape(-1, like.shape[1]) for part, like in parts))

    def new_points(
        self, near: HostPoints, taken: list[bytes], rng: np.random.Generator, far: bool = False
    ) -> HostPoints:
        """One for each point, close to it if there is room. There are fewer only if no more can be found."""
        cube = self._cube
        centres = cube.encode(near)
        found = dict.fromkeys(taken)
        wanted = len(found) + len(near)
        most = max(4096, 4 * len(self._values)) if cube.discrete.all() else 4096
        points = [near[:0]]
        for attempt in range(_NEAR_TRIES if far else 0, _TRIES if cube.dim else 0):
            if attempt < _NEAR_TRIES:
                lengths = np.maximum(
                    10 ** rng.uniform(-7, -1, (len(centres), 1)), cube.cell * (1 + attempt) / 2
                )
                drawn = centres + lengths * rng.standard_normal(centres.shape)
                if cube.unordered.any():  # no label is near another
                    drawn = np.where(cube.unordered, rng.random(drawn.shape) if attempt else centres, drawn)
            else:
                drawn = rng.random((max(len(near), min(len(near) << attempt - _NEAR_TRIES, most)), cube.dim))
            candidates = cube.decode(np.clip(drawn, 0, 1))
            new = {key: place for place, key in enumerate(keys_of(candidates)) if key not in self._values}
            places = [place for key, place in new.items() if key not in found][: wanted - len(found)]
            points.append(candidates[places])
            found |= dict.fromkeys(keys_of(points[-1]))
            if len(found) == wanted:
                break
        return np.concatenate(points)

    @property
    def state(self) -> list[np.ndarray]:
        return [np.frombuffer(b"".join(part), np.uint8) for part in (self._values, self._values.values())]

    def restore(self, points: HostPoints, values: Answers) -> None:
        self._values = dict(zip(_as_bytes(points), _as_bytes(values), strict=True))


def keys_of(points: HostPoints) -> list[bytes]:
    return _as_bytes(points + 0)  # which makes a negative zero positive


def _as_bytes(rows: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()
