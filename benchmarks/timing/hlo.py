"""What the loops of a compiled GPU program launch, read from XLA's text of it."""

import math
import re
from typing import NamedTuple

# These only name or view memory. Whatever else is not control flow starts a kernel or a copy.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\(([^)]*)\)(.*)$")


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: str
    attributes: str

    def called(self, *keys):
        values = (re.search(rf"\b{key}=(\{{.*?\}}|%[\w.-]+)", self.attributes) for key in keys)
        return [name for value in values if value for name in re.findall(r"%([\w.-]+)", value[1])]


class Cost(NamedTuple):
    kernels: int = 0
    tests: int = 0  # of a loop or a branch, for which the host waits on the device
    bytes: int = 0  # every operand and result counted whole, also where a kernel touches a few rows

    def __add__(self, other):
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))


class Module:
    def __init__(self, text):
        self.computations = {}
        for name, body in re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.MULTILINE):
            matches = filter(None, map(INSTRUCTION.match, body.splitlines()))
            self.computations[name] = [Instruction(*match.groups()) for match in matches]
        self.entry = re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1]

    def passes(self):
        """The cost of one pass of each move's loop, by move. Under None is all that lies around them."""
        found = {}
        found[None] = self._cost([self.entry], found)
        return found

    def _cost(self, names, found):
        """Loops and branches inside count once each. With `found`, a move's own loop is set aside there."""
        cost = Cost()
        for name in names:
            sizes = {step.name: size_of(step.shape) for step in self.computations[name]}
            for step in self.computations[name]:
                if step.operation in ("while", "conditional"):
                    inner = step.called("condition", "body", "branch_computations")
                    move = self._move_of(inner) if found is not None else None
                    if move is not None:
                        found[move] = Cost(tests=1) + self._cost(inner, None)
                    cost += Cost(tests=1) + (self._cost(inner, found) if move is None else Cost())
                elif step.operation == "call":
                    cost += self._cost(step.called("to_apply"), found)
                elif step.operation not in FREE and not step.operation.endswith("-done"):
                    read = sum(sizes[operand] for operand in re.findall(r"%([\w.-]+)", step.operands))
                    cost += Cost(1, 0, read + sizes[step.name])
        return cost

    def _move_of(self, names):
        """The move that most of the kernels in these computations are named after, if any is."""
        steps = [step for name in names for step in self.computations[name] if step.operation == "fusion"]
        moves = [int(found[1]) for step in steps if (found := re.search(r"move (\d+)", step.attributes))]
        return max(moves, key=moves.count) if 2 * len(moves) > len(steps) else None


def size_of(shape):
    """In bytes, of an array or a tuple of them."""
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, axes.split(",")))) for bits, axes in arrays
    )
