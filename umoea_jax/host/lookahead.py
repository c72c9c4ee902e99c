"""A polish asks for one probe, and then for the differences at it. Here idle workers begin those early."""

from __future__ import annotations

from collections.abc import Generator
from functools import cached_property

import numpy as np

from umoea_jax.host.refinement.protocol import Values
from umoea_jax.host.stepped import HostRun, Question
from umoea_jax.local.polish import Line
from umoea_jax.ranking.population import Population
from umoea_jax.search.request import WIDTH
from umoea_jax.search.state import Move
from umoea_jax.search.steps import next_move
from umoea_jax.support.packing import Layout, Packed
from umoea_jax.support.types import Numbers


class RunAhead(HostRun):
    """A probe that is likely to succeed takes along the differences that would not fill a round.

    If it fails they are paid for all the same. The number of workers plays no part, and so changes no bit.
    """

    def _make_move(self, move: int, state: Packed) -> Generator[Question, Numbers, Packed]:
        is_worth_it = move == Move.PLAN and self._odd_differences > 0 and self._is_in_stride(state)
        state = yield from super()._make_move(move, state)
        if is_worth_it and next_move(state) == Move.PROBE:
            return (yield from self._probe_and_derive(state))
        return state

    @property
    def _odd_differences(self) -> int:
        return self.programs.costs[Move.DERIVE] % WIDTH

    def _is_in_stride(self, state: Packed) -> bool:
        """Whether the polish took its last step at the first try, or has yet to take one."""
        _, line = self._polish(state)
        return bool(line.probes == 0 and line.t in (0, 1) and not line.correction.any())

    def _probe_and_derive(self, state: Packed) -> Generator[Question, Numbers, Packed]:
        _, probe = self.programs["ask", Move.PROBE](state)
        supposed = self._told(Move.PROBE, state, probe, self._promise(state))
        if next_move(supposed) != Move.DERIVE:
            return state
        _, neighbours = self.programs["ask", Move.DERIVE](supposed)
        early, late = np.split(np.asarray(neighbours.points), [self._odd_differences])

        state, reply = yield from self._ask(state, Values(np.concatenate([probe.points, early])))
        judged = self._told(Move.PROBE, state, probe, reply[:1])
        self._latest = self.recorded(judged, early, np.asarray(reply[1:]))
        if next_move(judged) != Move.DERIVE:
            return self._latest
        if len(late):
            reply = np.concatenate([reply, (yield Values(late))])
        return self._told(Move.DERIVE, judged, neighbours, reply[1:])

    def _promise(self, state: Packed) -> Numbers:
        """Values under which the probe would be accepted. They only set the differences' step."""
        point, line = self._polish(state)
        return np.append(point.f - line.expected, point.c)[None]

    def _polish(self, state: Packed) -> tuple[Population, Line]:
        return self._polish_layout.unpack(list(map(np.asarray, state)))

    @cached_property
    def _polish_layout(self) -> Layout[tuple[Population, Line]]:
        return self.programs.steps.layout.part(lambda state: (state.local.point, state.local.line))
