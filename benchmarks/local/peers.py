"""Other local solvers, each as a function (args, x0) -> (x, f) of a model `fn(x, args) -> (f, g, h)`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize


def _parts(model, shape):
    def part(k, sign):
        return lambda x, args: sign * model(x.reshape(shape), args)[k]

    return part(0, 1), part(1, -1), part(2, 1)


def slsqp(model, lower, upper):
    """SciPy's, with compiled values and derivatives."""
    compiled = [(jax.jit(part), jax.jit(jax.jacobian(part))) for part in _parts(model, lower.shape)]
    bounds = optimize.Bounds(lower.ravel(), upper.ravel())

    def solve(args, x0):
        def bound(function):
            return lambda x: np.array(function(x, args))

        f, g, h = ({"fun": bound(value), "jac": bound(jacobian)} for value, jacobian in compiled)
        constraints = [{"type": "ineq", **g}, {"type": "eq", **h}]
        options = {"ftol": 1e-9, "maxiter": 500}
        end = optimize.minimize(
            x0=x0.ravel(), **f, bounds=bounds, constraints=constraints, options=options, method="SLSQP"
        )
        return end.x.reshape(lower.shape), end.fun

    return solve


def slsqp_jax(model, lower, upper, args):
    """With its default settings, under `jit`."""
    import optimistix
    from slsqp_jax import SLSQP

    f, g, h = _parts(model, lower.shape)
    _, *sizes = (0 if part is None else part.size for part in jax.eval_shape(model, lower, args))
    solver = SLSQP(
        ineq_constraint_fn=g if sizes[0] else None,
        eq_constraint_fn=(lambda x, args: jnp.ravel(h(x, args))) if sizes[1] else None,
        n_ineq_constraints=sizes[0],
        n_eq_constraints=sizes[1],
        bounds=jnp.stack([lower.ravel(), upper.ravel()], 1),
    )

    @jax.jit
    def solve(args, x0):
        x = optimistix.minimise(f, solver, x0.ravel(), args, max_steps=200, throw=False).value
        return x.reshape(lower.shape), f(x, args)

    return solve


def ipopt(x, f, g, h, lower, upper, parameters=None):
    """Of CasADi's symbols. Its function gives whether it succeeded, too."""
    import casadi

    problem = {"x": x, "f": f, "g": casadi.vertcat(*g, *h)} | (
        {} if parameters is None else {"p": parameters}
    )
    quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, quiet)
    limits = {"lbx": lower.ravel(), "ubx": upper.ravel(), "lbg": [-np.inf] * len(g) + [0] * len(h), "ubg": 0}

    def solve(args, x0):
        end = solver(x0=x0.ravel(), p=np.asarray(args), **limits)
        return end["x"].full().reshape(lower.shape), float(end["f"]), solver.stats()["success"]

    return solve
