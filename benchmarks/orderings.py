"""The recipe for orderings on random tours, against the shortest, which an integer programme proves."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import milp
from scipy.sparse.csgraph import connected_components

from umoea_jax import Problem, minimize


def shortest(cities):
    """Dantzig, Fulkerson and Johnson's: two edges at each city, and a cut for each subtour that turns up."""
    a, b = np.triu_indices(len(cities), 1)
    lengths, index = np.linalg.norm(cities[a] - cities[b], axis=1), np.arange(len(cities))[:, None]
    rules = [(1.0 * ((a == index) | (b == index)), 2, 2)]
    while True:
        found = milp(lengths, integrality=1, bounds=(0, 1), constraints=rules, options={"mip_rel_gap": 0})
        edges = np.zeros((len(cities),) * 2)
        edges[a, b] = found.x > 0.5
        count, part = connected_components(edges, directed=False)
        if count == 1:
            return found.fun
        rules += [(1.0 * ((part[a] == k) != (part[b] == k)), 2, np.inf) for k in range(count)]


def length(keys, cities):
    tour = cities[jnp.argsort(keys)]
    return jnp.linalg.norm(tour - jnp.roll(tour, 1, axis=0), axis=1).sum()


if __name__ == "__main__":
    for size in (10, 15, 20):
        gaps = []
        for seed in (1000, 1001, 1002):
            cities = np.random.default_rng(seed).random((size, 2))
            result = minimize(Problem(length, np.zeros(size), 1, args=cities), gradients="off")
            gaps += (result.f / shortest(cities) - 1).tolist()
        found = sum(gap < 1e-9 for gap in gaps)
        print(f"{size} cities: {found} of {len(gaps)} runs find the shortest tour")
