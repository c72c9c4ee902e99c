"""Where a run's questions wait for the problem, and its answers for the run: a row of one matrix.

Its layout follows from the sizes alone, so a problem's programs can be compiled without tracing the search.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from umoea_jax.local.interior.line import TRIALS
from umoea_jax.search.machine import Machine
from umoea_jax.search.questions import AskHessian, AskJacobian, AskNeighbours, AskValues, Question
from umoea_jax.support.kernels import as_one_kernel
from umoea_jax.support.packing import Block, Changes, Layout, changed, for_rows
from umoea_jax.support.types import Count

# A question's kind and its length. No stage asks two that are alike.
Address: TypeAlias = tuple[str, int]


class Letter(NamedTuple):
    question: Any
    answer: Any


Mail: TypeAlias = Layout[dict[Address, Letter]]


def address_of(question: Question) -> Address:
    return type(question).__name__, question[0].shape[0]


def mail_of(machine: Machine) -> Mail:
    dim = machine.variables.dim
    is_wanted: Any = jax.ShapeDtypeStruct((), bool)

    def floats(*sizes: int) -> Any:
        return jax.ShapeDtypeStruct(sizes, machine.dtype)

    questions: list[Question] = [
        AskValues(floats(count, dim), is_wanted)
        for count in (machine.batch, 1, TRIALS - 1, machine.gauge_points)
    ]
    if machine.uses_gradients:
        questions.append(AskNeighbours(floats(len(machine.continuous), dim), is_wanted))
    if machine.gradients == "autodiff":
        questions.append(AskJacobian(floats(dim), is_wanted))
    if machine.has_hessian:
        questions.append(AskHessian(floats(dim), floats(machine.width), is_wanted))
    return Layout.of({address_of(q): Letter(q, floats(*q.shape_of_answer(machine.width))) for q in questions})


def posted(mail: Mail, letters: Block, row: Count, questions: Iterable[Question]) -> Changes:
    old = mail.unpack(letters, row)
    new = dict(old)
    for question in questions:
        is_wanted = jnp.array(True) if question.is_wanted is None else question.is_wanted
        address = address_of(question)
        new[address] = old[address]._replace(question=question._replace(is_wanted=is_wanted))
    return mail.changes(letters, old, new, row)


def answered(
    mail: Mail, addresses: Iterable[Address], answer: Callable[[Count, Question], Array], letters: Block
) -> Block:
    """In the rows that wait at these addresses. `answer` is told the row."""

    def reply(address: Address, row: Count, letters: Block) -> Changes:
        old = mail.unpack(letters, row)
        question = old[address].question
        new = old | {address: Letter(question._replace(is_wanted=False), answer(row, question))}
        return mail.changes(letters, old, new, row)

    def work(address: Address, row: Count, letters: Block) -> Block:
        return changed(letters, as_one_kernel(partial(reply, address))(row, letters), row)

    for address in addresses:
        letters = for_rows(letters[0][:, wanted_at(mail, address)] > 0, partial(work, address), letters)
    return letters


def wanted_at(mail: Mail, address: Address) -> int:
    """The column that says whether a row waits for that answer."""
    return mail.place_of(lambda letters: letters[address].question.is_wanted)[1]
