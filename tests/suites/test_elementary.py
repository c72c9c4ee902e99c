import jax
import numpy as np
import pytest

from problems_jax.suites.elementary import cos, root, sin

PAIRS = [(sin, np.sin), (cos, np.cos)]


def angles(limit):
    rng = np.random.default_rng(0)
    # Multiples of π/2 are where the range reduction changes branch or cancels.
    quarter_turns = np.pi / 2 * np.round(rng.uniform(-limit, limit, 2000) / (np.pi / 2))
    return np.concatenate([rng.uniform(-limit, limit, 20_000), quarter_turns])


@pytest.mark.parametrize(("ours", "exact"), PAIRS)
@pytest.mark.parametrize(
    ("dtype", "limit", "tolerance"),
    [(np.float64, 4, 1e-15), (np.float64, 1e6, 1e-15), (np.float32, 1e3, 4e-7)],
)
def test_sine_and_cosine_match_numpy(ours, exact, dtype, limit, tolerance):
    x = angles(limit).astype(dtype)
    with jax.enable_x64(True):
        result = jax.jit(ours)(x)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, exact(x.astype(float)), rtol=0, atol=tolerance)


def test_derivatives_match_their_formulas():
    x = np.random.default_rng(1).uniform(-100, 100, 100)
    cases = [
        (jax.grad(sin), np.cos(x)),
        (jax.grad(cos), -np.sin(x)),
        (jax.hessian(sin), -np.sin(x)),
        (jax.grad(root), np.sign(x) / (2 * np.sqrt(np.abs(x)))),
        (jax.hessian(root), -0.25 * np.abs(x) ** -1.5),
    ]
    with jax.enable_x64(True):
        for derivative, expected in cases:
            np.testing.assert_allclose(jax.jit(jax.vmap(derivative))(x), expected, rtol=1e-14, atol=1e-15)
