"""What a run has to show, and the logbook in which it notes its history."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from umoea_jax.operators.draws import rows
from umoea_jax.search.budget import MOST_MARKS
from umoea_jax.search.ends import Ends
from umoea_jax.support.types import AnyArray, Count

# One array, since each costs a kernel to write: a row for each mark, which starts with -1 until written.
Logbook: TypeAlias = Float[Array, "marks entry"]

ON_MODELS = -1  # the episode of a search for few calls, which has no members
_BASE = 2**16  # evaluations are noted as two digits of this base, which float32 holds exactly


class History(NamedTuple):
    """The state of each run at no more than 120 marks of its budget: every 1%, and closer at the start.

    Each field has the shape (runs, marks, …). An entry is the last state that had spent no more than its
    mark; once a run has stopped, its entries repeat.

    Attributes:
        evals: the evaluations spent.
        x, f, violation: the best point so far, as a flat vector, and its values.
        leader: the index of the member that won the last contest, or runs the episode alone; −1 for none.
        improvement: each member's sum of the improvement measure in the last contest.
        probabilities: the chance of each operator, in the order of `Result.operators`.
        episode: the index of the running episode in the algorithm's list; −1 in a search for few calls.
    """

    evals: AnyArray
    x: AnyArray
    f: AnyArray
    violation: AnyArray
    leader: AnyArray
    improvement: AnyArray
    probabilities: AnyArray
    episode: AnyArray

    @property
    def scores(self) -> AnyArray:
        """f, or +∞ until there is a feasible point."""
        return np.where((self.violation == 0) & np.isfinite(self.f), self.f, np.inf)


class Outcome(NamedTuple):
    """A run at its end, or on the way. Points are the problem's, as flat vectors, and f is minimised."""

    x: AnyArray
    f: AnyArray
    g: AnyArray
    h: AnyArray
    violation: AnyArray
    evals: AnyArray
    finished: AnyArray
    reached_target: AnyArray
    unbounded: AnyArray  # whether f falls without end
    converged: AnyArray  # whether its patience ran out, or its descent has come to an optimum
    stalled: AnyArray  # whether its descent could go no further, short of one
    last_progress: AnyArray  # in evaluations
    g_sizes: AnyArray  # the typical |g| in the box
    eq_tol: AnyArray  # the band that each equality was judged by at x
    population: AnyArray  # a batch of the leader's best points
    ends: Ends
    history: History

    def negated(self) -> Outcome:
        """With every f in the other sign."""
        return self._replace(
            f=-self.f,
            ends=self.ends._replace(f=-self.ends.f),
            history=self.history._replace(f=-self.history.f),
        )

    def trimmed(self, marks: int) -> Outcome:
        """Without the padding that a small budget leaves at the end of the history."""
        return self._replace(history=History(*(field[:marks] for field in self.history)))


def blank_logbook(entry: History) -> Logbook:
    return jnp.full((MOST_MARKS, len(_as_row(entry))), -1, entry.x.dtype)


def noted(logbook: Logbook, marks: Int[Array, " marks"], entry: History) -> Logbook:
    """With the entry at the first mark that it has not passed. Each run has its own, so none waits."""
    return lax.dynamic_update_index_in_dim(logbook, *note(marks, entry), 0, allow_negative_indices=False)


def note(marks: Int[Array, " marks"], entry: History) -> tuple[Float[Array, " entry"], Count]:
    """A row of the logbook, and its place."""
    return _as_row(entry), jnp.minimum(jnp.sum(marks < entry.evals, dtype=jnp.int32), MOST_MARKS - 1)


def read_history(logbook: Logbook, marks: Int[Array, " marks"], latest: History) -> History:
    """A mark that no state was noted at repeats the one before it."""
    logbook = noted(logbook, marks, latest)
    index = jnp.arange(len(marks), dtype=jnp.int32)
    sources = jnp.max(jnp.where((logbook[:, 0] >= 0) & (index <= index[:, None]), index, 0), axis=1)
    return jax.vmap(lambda row: _from_row(row, latest))(rows(logbook, sources))


def _as_row(entry: History) -> Float[Array, " entry"]:
    digits = [entry.evals // _BASE, entry.evals % _BASE]
    return jnp.concatenate([jnp.ravel(field).astype(entry.x.dtype) for field in (*digits, *entry[1:])])


def _from_row(row: Float[Array, " entry"], like: History) -> History:
    high, low, *parts = jnp.split(row, np.cumsum([1, 1, *(field.size for field in like[1:-1])]))
    evals = high[0].astype(jnp.int32) * _BASE + low[0].astype(jnp.int32)
    fields = (
        part.reshape(field.shape).astype(field.dtype) for part, field in zip(parts, like[1:], strict=True)
    )
    return History(evals, *fields)
