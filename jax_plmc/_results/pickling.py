"""The user's functions in a pickle, kept apart so that their failure never costs the draws."""

import pickle
import warnings

import cloudpickle

from jax_plmc._types import PyTree

_LOSS = "The result keeps its draws, but has no kernel, and to_arviz() gives only the posterior."


def pack(functions: PyTree) -> bytes | None:
    """Pickle what may hold lambdas and closures, or say why not."""
    try:
        return cloudpickle.dumps(functions)
    except Exception as error:  # Anything that the potential refers to can raise here.
        warnings.warn(f"The potential cannot be pickled ({error}). {_LOSS}", stacklevel=3)
        return None


def unpack(packed: bytes | None) -> PyTree:
    """Undo `pack`, or say why not."""
    try:
        return packed and pickle.loads(packed)
    except Exception as error:  # As when the potential's module is not here.
        warnings.warn(f"The potential cannot be unpickled ({error}). {_LOSS}", stacklevel=3)
        return None
