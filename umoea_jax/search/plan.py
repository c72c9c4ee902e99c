"""What runs for a call. `api/plan.py` decides it, once, and the result keeps it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

EVOLUTION = "evolution"
POLISHED = "evolution with the local solver"
ON_HOST = "evolution with the search on the host"
DESCENT = "the local solver"
FEW_CALLS = "the search for few calls"
NOISY = "evolution with regression on noisy values"


@dataclass(frozen=True)
class Plan:
    """What ran, where, and why.

    Attributes:
        search: which one.
        derivatives: where they came from.
        device: the kind of device that searched, with their number if there were several.
        execution: "threads" or "vmap", as for `minimize`, or "host" for a black box.
        precision: "float64" or "float32".
        why_search, why_device: the reasons for those two.
    """

    search: str
    derivatives: str
    device: str
    execution: str
    precision: str
    why_search: str
    why_device: str

    def given(self, averaged: Iterable[int | None]) -> Plan:
        """The one change of plan: only calls can show noise that was not declared. See `Calls.averaged`."""
        if self.search == NOISY or all(count is None for count in averaged):
            return self
        return replace(self, search=NOISY, derivatives="none", why_search="a repeated call showed noise")

    def __str__(self) -> str:
        return (
            f"search       {self.search} ({self.why_search})\n"
            f"derivatives  {self.derivatives}\n"
            f"device       {self.device}, by {self.execution} ({self.why_device})\n"
            f"precision    {self.precision}"
        )
