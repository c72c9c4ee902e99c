"""What a compiled GPU program launches, read from XLA's text of it."""

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

# These only name or view memory. Whatever else is not control flow starts a kernel or a copy.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_IN_PLACE = {"dynamic-update-slice", "scatter"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([\w-]+)\((.*)$")
_A_TEST = np.array([0, 1, 0])


class Instruction(NamedTuple):
    shape: str
    operation: str
    rest: str

    def called(self, key: str) -> list[str]:
        value = re.search(rf"\b{key}=(\{{.*?\}}|%[\w.-]+)", self.rest)
        return re.findall(r"%([\w.-]+)", value[1]) if value else []

    @property
    def label(self) -> str:
        """Of the innermost labelled loop or branch that it is, or is in."""
        return "".join(re.findall(r"\bloop\d+", self.rest)[-1:])

    @property
    def bytes(self) -> int:
        """Of its result."""
        arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes))) for bits, axes in arrays
        )


class Program:
    def __init__(self, text: str) -> None:
        self._computations = {
            name: [
                Instruction(*match.groups()) for match in map(_INSTRUCTION.match, body.splitlines()) if match
            ]
            for name, body in re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.MULTILINE)
        }
        (self._entry,) = re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)
        steps = [step for body in self._computations.values() for step in body]
        # XLA may make copies of a loop, which then share its turns.
        self._copies = Counter(step.label for step in steps if step.operation in ("while", "conditional"))

    def cost(self, turns: Counter[str], name: str | None = None, times: float = 1) -> np.ndarray:
        """Launches, tests that the host reads, and bytes, of so many `times` through a computation."""
        steps = self._computations[name or self._entry]
        return sum((self._cost_of(step, turns, times) for step in steps), np.zeros(3))

    def _cost_of(self, step: Instruction, turns: Counter[str], times: float) -> np.ndarray:
        def of(key: str, *counts: float) -> np.ndarray:
            return sum(self.cost(turns, *pair) for pair in zip(step.called(key), counts, strict=True))

        def seen(branch: int) -> float:
            return turns[f"{step.label}/{branch}"] / self._copies[step.label]

        match step.operation:
            case "while":
                fixed = re.search(r'known_trip_count":\{"n":"(\d+)"', step.rest)
                count = times * int(fixed[1]) if fixed else seen(0)
                return (
                    of("body", count)
                    + of("condition", count + times)
                    + _A_TEST * (count + times) * (not fixed)
                )
            case "conditional":
                counts = map(seen, range(len(step.called("branch_computations"))))
                return of("branch_computations", *counts) + _A_TEST * times
            case "call":
                return of("to_apply", times)
        if step.operation in _FREE or step.operation.endswith("-done"):
            return np.zeros(3)
        # A kernel is taken to read as much as it writes, and next to nothing if it works in place.
        fused = {part.operation for name in step.called("calls") for part in self._computations[name]}
        return times * np.array([1, 0, 2 * step.bytes * _IN_PLACE.isdisjoint(fused | {step.operation})])
