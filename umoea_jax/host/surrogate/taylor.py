"""Models of f and the constraints around a point: Taylor series with a Gaussian prior on their terms.

The terms up to the third order are fitted, and the rest of the series counts as noise that grows with the
distance. So any set of points will do, near or far, few or many. With few it gives the quadratic of least
Frobenius norm, as Powell's methods do. Each function takes the prior under which its values are likeliest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from umoea_jax.host.protocol import Answers
from umoea_jax.host.surrogate.archive import UnitPoint, UnitPoints

_JITTER = 1e-13
_BEND_COST = 1.0  # in log likelihood
_STRAIGHT = 1e-150  # a bend too slight to show, which can still be divided by


class Tangent(NamedTuple):
    """Of f and the constraints, at a step."""

    change: Float[np.ndarray, " 1+m"]
    gradients: Float[np.ndarray, "d 1+m"]


class _Prior(NamedTuple):
    """The variance of each order's terms, where that of the gradients is 1 and the box has sides of 1."""

    second: float
    third: float
    rest: float


_PRIORS = (
    _Prior(1e-12, 0, 0),  # a linear function
    _Prior(1, 1e-10, 1e-12),  # a quadratic
    *(_Prior(length**-2, length**-4, length**-6) for length in (3, 0.7, 0.15, 0.02)),
)
_USUAL = 3  # of them


class Taylor:
    """Of steps from the centre. Every array has f and the constraints along its last axis."""

    def __init__(
        self, centre: Float[np.ndarray, " 1+m"], steps: UnitPoints, values: Answers, eps: float
    ) -> None:
        """`eps` is the precision of the values."""
        self.centre = centre
        lengths = np.linalg.norm(steps, axis=1)
        self._steps = steps
        self._lengths = lengths
        rises = values - centre
        bends = _bends(rises)
        columns = np.tile(np.arange(len(centre)), len(bends))
        bends = bends.ravel()
        stretch = np.log1p(bends * rises[:, columns])
        gradients = (
            np.where(bends == 0, rises[:, columns], stretch / (bends + (bends == 0))) / lengths[:, None]
        )
        size = np.maximum(np.abs(gradients).max(0, initial=0), 1e-300)
        gradients = gradients / size
        first, second, third = (term / lengths / lengths[:, None] for term in self._kernels(steps))
        self._factors = []
        fits = []
        for prior in _PRIORS:
            kernel = first + prior.second * second + prior.third * third
            self._factors.append(_cholesky(kernel, prior.rest * lengths**6 + (10 * eps / lengths) ** 2))
            fits.append(lapack.dpotrs(self._factors[-1], gradients, lower=1)[0])
        weights = np.array(fits)
        deviations = np.sqrt(np.maximum((weights * gradients).mean(1), 1e-300)) * size
        volumes = np.array([np.log(factor.diagonal()).sum() for factor in self._factors])
        misfits = len(steps) * np.log(deviations + 1e-300) + volumes[:, None] + stretch.sum(0)
        best = (misfits + _BEND_COST * (bends != 0)).reshape(-1, len(centre)).argmin(0)
        if len(steps) <= steps.shape[1]:  # no more points than gradients, so nothing tells the priors apart
            best[:] = _USUAL * len(bends) // len(centre)
        self._choice, column = np.divmod(best * len(centre) + np.arange(len(centre)), len(bends))
        self._bend = np.where(bends == 0, _STRAIGHT, bends)[column]
        self._deviation = deviations[self._choice, column]
        weight = weights[self._choice, :, column].T * size[column] / lengths[:, None]
        chosen = np.array(_PRIORS)[self._choice]
        self._gradient = steps.T @ weight
        # The higher terms are squares and cubes of the step along each fitted point, and along each axis.
        self._directions = np.concatenate([steps, np.eye(steps.shape[1])])
        self._squares = np.concatenate([weight, (steps**2).T @ weight]) * chosen[:, 0]
        self._cubes = np.concatenate([weight, (steps**2 * steps).T @ weight]) * chosen[:, 1]

    def change(self, step: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n 1+m"]:
        along = step @ self._directions.T
        square = along * along
        series = step @ self._gradient + square @ self._squares + (square * along) @ self._cubes
        return np.expm1(np.minimum(self._bend * series, 50)) / self._bend

    def tangent(self, step: UnitPoint) -> Tangent:
        change = self.change(step)
        along = (self._directions @ step)[:, None]
        higher = self._directions.T @ (2 * along * (self._squares + 1.5 * along * self._cubes))
        return Tangent(change, (self._gradient + higher) * (1 + self._bend * change))

    def standard_error(self, step: UnitPoint) -> Float[np.ndarray, " 1+m"]:
        """The standard deviation of the error at a step."""
        square = step @ step
        first, second, third = (term[0] / self._lengths for term in self._kernels(step[None]))
        shares = np.zeros(len(_PRIORS))
        for choice in set(self._choice.tolist()):
            prior = _PRIORS[choice]
            kernel = first + prior.second * second + prior.third * third
            explained = lapack.dtrtrs(self._factors[choice], kernel, lower=1)[0]
            whole = square + prior.second * (square**2 + (step**4).sum())
            whole += prior.third * (square**3 + (step**6).sum())
            shares[choice] = max(whole - explained @ explained, 0) + prior.rest * square**4
        return self._deviation * np.sqrt(shares[self._choice])

    def _kernels(self, steps: UnitPoints) -> list[Float[np.ndarray, "n points"]]:
        """The covariance with the fitted points that the terms of each order make.

        Powers of one variable count twice, as most functions have more of them than of products.
        """
        own = self._steps
        first = steps @ own.T
        square = first * first
        return [
            first,
            square + steps**2 @ (own**2).T,
            square * first + (steps**2 * steps) @ (own**2 * own).T,
        ]


def _bends(rises: Answers) -> Float[np.ndarray, "options 1+m"]:
    """A function with a long tail is fitted as log(1 + bend · rise). The first option is no bend."""
    usual = np.quantile(np.abs(rises), 0.25, axis=0) + 1e-100
    below = -rises.min(0, initial=0)
    above = rises.max(0, initial=0)
    return np.array([0 * usual, 1 / (1.2 * below + usual), -1 / (1.2 * above + usual)])


def _cholesky(kernel: Float[np.ndarray, "n n"], noise: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    jitter = _JITTER
    while True:
        factor, failed = lapack.dpotrf(kernel + np.diag(noise + jitter * kernel.diagonal()), lower=1)
        if not failed:
            return factor
        jitter *= 100
