"""Names for the types and shapes that recur.

In a shape, D counts the variables, m the constraints (g, then h), and n the points of a batch.
"""

from typing import Any, TypeAlias

from jax import Array
from jaxtyping import Bool, Float, Int

from problems_jax.variables import Numbers as Numbers

AnyArray: TypeAlias = Any  # JAX's inside a run and NumPy's on the host, where code serves both

Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]

Point: TypeAlias = Float[Array, " D"]
Points: TypeAlias = Float[Array, "n D"]
PerPoint: TypeAlias = Float[Array, " n"]
Indices: TypeAlias = Int[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
PerConstraint: TypeAlias = Float[Array, " m"]
Jacobian: TypeAlias = Float[Array, "1+m D"]  # the gradient of f, then of each constraint
Values: TypeAlias = Float[Array, "n 1+m"]  # f, then each constraint
