"""The type of an array that may be JAX's or NumPy's."""

import numpy as np
from jaxtyping import Array

Values = Array | np.ndarray
"""An array of JAX inside compiled code, or of NumPy outside it."""
