"""The package's type aliases. `Any` stands only here, for what users and other libraries own."""

from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

PyTree: TypeAlias = Any
"""A pytree whose structure is the user's: data, observables, or the memory of a scheme."""

Position: TypeAlias = Any
"""A point of the target: any pytree of arrays."""

Unchecked: TypeAlias = Any
"""An argument as the user passed it."""

Foreign: TypeAlias = Any
"""An object of another library that has no public type, such as a jaxpr or an ArviZ dataset."""

Json: TypeAlias = Any
"""What the `json` module reads and writes."""

Numbers: TypeAlias = np.ndarray | jax.Array
"""An array: NumPy's on the host, and JAX's under a trace."""

Same = TypeVar("Same", bound=Numbers)
"""An array of either kind, where a function returns the kind that it was given."""

Scalar: TypeAlias = float | np.number | Numbers
Count: TypeAlias = int | np.integer | Numbers
Flag: TypeAlias = np.bool_ | Numbers
"""Not Python's `bool`, for which `~` is no negation."""
