"""Annotations for arrays of either engine, such as `Float[Array, "n p"]`. They import no JAX.

The spelling is jaxtyping's, whose own names would import it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, Union
from typing import Annotated as Bool
from typing import Annotated as Float
from typing import Annotated as Int

import numpy as np

if TYPE_CHECKING:
    import jax

__all__ = ["Array", "ArrayLike", "Bool", "Float", "Int", "Number", "Truth"]

Array: TypeAlias = Union[np.ndarray, "jax.Array"]
"""A NumPy array, or a JAX array that may be traced."""

Number: TypeAlias = Array | np.number | float
"""An array, or a bare number where the shape is ()."""

Truth: TypeAlias = Array | np.bool_ | bool

ArrayLike: TypeAlias = Number | Sequence
"""What a caller may pass for an array."""
