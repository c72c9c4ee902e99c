"""What a new release of JAX may take away. Solving must go on, and a test here must say what was lost."""

import jax
import jaxlib
import numpy as np
import pytest

from umoea_jax.support import jax_internals

PRIVATE = [
    ("dtypes", "canonicalize_value"),
    ("config", "enable_compilation_cache"),
    ("config", "trace_context_names"),
    ("distributed", "global_state"),
]


def test_this_jaxlib_has_been_tried_with_single_kernels():
    assert jax_internals.KNOWN_XLA or jax_internals.UNFIT_XLA, (
        f"jaxlib {jaxlib.__version__} runs without single kernels, and so a third slower. Add it to "
        "KNOWN_XLA and run the tests; if XLA aborts, add it to UNFIT_XLA instead"
    )


@pytest.mark.parametrize(("module", "name"), PRIVATE)
def test_this_jax_has_the_private_names_that_we_use(module, name):
    assert jax_internals._private(module, name) is not None


def test_a_callback_keeps_the_precision_in_which_it_was_compiled():
    def third(x):
        return jax.pure_callback(lambda x: np.asarray(x) / 3, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    with jax.enable_x64(True):
        ones = jax.device_put(np.ones(2))
        program = jax_internals.lower(third, [ones]).compile()
    with jax.enable_x64(False):  # as on one of XLA's own threads
        assert np.asarray(program(ones)).tolist() == [1 / 3] * 2


@pytest.mark.slow
def test_a_problem_is_solved_without_any_private_name(start_python):
    script = """
        import importlib, numpy as np

        def without_private_modules(name, *rest, usual=importlib.import_module):
            if name.startswith("jax._src"):
                raise ImportError(name)
            return usual(name, *rest)

        import jax
        importlib.import_module = without_private_modules
        from umoea_jax import Problem, minimize
        from umoea_jax.support import jax_internals

        assert jax_internals._jax_convert is None and jax_internals.coordinator_store() is None
        centre = np.array([1.0, 2.0])
        problem = Problem(lambda x: ((x - centre) ** 2).sum(), [-4, -4], 4)
        print(minimize(problem, algorithm="local", x0=[0, 0]).best.x.round(6))
    """
    assert start_python(script).communicate()[0] == "[1. 2.]\n"
