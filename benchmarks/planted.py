"""How often `conflicts` names exactly the constraints that were planted to clash."""

import argparse
import time

import jax.numpy as jnp
import numpy as np

from umoea_jax import Problem, conflicts


def planted(seed):
    """10 to 40 constraints, and the names of the 2 to 4 that clash. Without any one it is feasible."""
    rng = np.random.default_rng(seed)
    size, count, dim = rng.integers(2, 5), rng.integers(10, 41), rng.integers(4, 13)
    centre = rng.uniform(-1, 1, dim)
    # The corners of a regular simplex, one step from the centre.
    corners = np.eye(size) - 1 / size
    corners = corners / np.linalg.norm(corners[0]) @ np.linalg.qr(rng.normal(size=(dim, size)))[0].T
    gap = rng.choice([0.003, 0.03, 0.3])
    rules, escapes = [], []
    for corner in corners:
        # Each implies corner·(x − centre) ≥ gap, and those sum to 0 ≥ size·gap.
        # Opposite its corner, all the others hold.
        def short(x, corner=corner):
            return gap - (x - centre) @ corner

        def ball(x, corner=corner):
            return jnp.sum((x - centre - (20 + gap) * corner) ** 2) - 400

        kinds = [
            short,
            ball,
            lambda x, short=short: jnp.tanh(short(x)),
            lambda x, short=short: jnp.expm1(short(x)),
        ]
        rules.append(kinds[rng.integers(len(kinds))])
        escapes.append(centre - 1.5 * (size - 1) * (gap + 0.3) * corner)
    for _ in range(count - size):
        w, middle = rng.normal(size=dim), rng.uniform(-2, 2, dim)
        kinds = [
            lambda x, w=w: x @ w,
            lambda x, w=w, middle=middle: jnp.sum(w**2 * (x - middle) ** 2),
            lambda x, middle=middle: -jnp.sum((x - middle) ** 2),
            lambda x, w=w, middle=middle: jnp.sin(x @ w) + 0.3 * x @ middle,
        ]
        rule = kinds[rng.integers(len(kinds))]
        limit = max(float(rule(x)) for x in escapes) + rng.uniform(0.01, 0.5)
        rules.append(lambda x, rule=rule, limit=limit: rule(x) - limit)
    units = 10 ** rng.uniform(-3, 3, count)
    order = rng.permutation(count)
    ineq = {f"rule {k}": lambda x, k=k: units[k] * rules[k](x) for k in order}
    return Problem(lambda x: jnp.sum(x**2), [-5] * dim, 5, ineq=ineq), {f"rule {k}" for k in range(size)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--models", type=int, default=20)
    options = parser.parse_args()
    exact = 0
    for seed in range(options.first_seed, options.first_seed + options.models):
        problem, clashing = planted(seed)
        start = time.perf_counter()
        table = conflicts(problem)
        exact += set(table["name"]) == clashing
        sizes = f"{problem.dim} variables, {len(clashing)} of {len(problem.ineq)} clash"
        print(
            f"{seed}: {sizes}; {table['name']}, {table['suffices']}, {time.perf_counter() - start:.1f} s",
            flush=True,
        )
    print(f"{exact} of {options.models} named exactly")
