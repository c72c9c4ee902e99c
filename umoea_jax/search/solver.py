"""The compiled search that a request asks for, and the key that it starts from."""

from __future__ import annotations

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from umoea_jax.operators.draws import fast_key_data
from umoea_jax.search.descent import Descent
from umoea_jax.search.model import Model
from umoea_jax.search.noise.stochastic import Stochastic
from umoea_jax.search.request import Request
from umoea_jax.search.timetable import Timetable
from umoea_jax.support.jax_internals import is_key
from umoea_jax.support.types import Numbers

CompiledSearch: TypeAlias = Timetable | Descent | Stochastic  # they step alike


def search_for(
    request: Request, model: Model, mode: str, guesses: Numbers | None = None, refines: bool = False
) -> CompiledSearch:
    """`mode` is that of `Model.gradient_mode`."""
    if request.is_local:
        return Descent.of_model(request, model, mode)
    has_hessian = not refines and model.has_hessian(mode)
    timetable = Timetable(request.machine(model.n_ineq, model.n_eq, mode, guesses, has_hessian, refines))
    return Stochastic.of(request, timetable) if request.problem.noisy else timetable


def key_data(key: Array) -> Array:
    is_legacy = getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1
    if not (is_legacy or (is_key(key) and key.ndim == 0)):
        raise TypeError(f"key must be one key, such as jax.random.key(0), not {key!r}; jax.vmap runs many")
    if jax.random.key_data(key).shape != (2,):  # another generator's
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    return fast_key_data(key)
