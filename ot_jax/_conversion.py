"""Other libraries' containers as NumPy arrays, and a check that the working precision can hold them.

They are recognised by their methods, so none of those libraries is imported.
"""

import inspect
import numbers
import warnings
from typing import Any

import jax
import numpy as np

BLUR = 1e-4  # the rounding of points, over their spread, that earns a warning
SAMPLE = 512  # points of each set that are looked at


def is_sparse(value: Any) -> bool:
    return hasattr(value, "nnz") or hasattr(value, "nse") or getattr(value, "is_sparse", False) is True


def to_numpy(value: Any) -> np.ndarray:
    """Numbers that JAX can take. A missing entry becomes NaN."""
    if hasattr(value, "detach"):  # PyTorch
        value = value.detach().cpu().to_dense()
        value = value.float() if value.is_floating_point() and value.element_size() < 4 else value
    elif hasattr(value, "todense"):  # SciPy's sparse arrays, and JAX's
        value = value.todense()
    elif isinstance(value, np.ma.MaskedArray) and value.mask.any():
        value = np.where(value.mask, np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError("its rows differ in length: pad them, with zero weights for added points") from error
    if array.dtype.kind in "mM":
        raise TypeError(
            "it holds times: subtract an origin, and divide by a unit such as timedelta64(1, 's')"
        )
    if array.dtype == object:  # as from a data frame with columns of several types
        array = np.where(np.asarray(value.isna()), np.nan, array) if hasattr(value, "isna") else array
        for x in array.flat:
            if not isinstance(x, numbers.Number | np.bool_):
                raise TypeError(f"it holds a {type(x).__name__}: keep only the numbers")
    elif array.dtype.kind in "SUT":
        raise TypeError("it holds text: keep only the numbers")
    # With no flag set JAX would wrap large integers.
    large = array.dtype.kind in "iu" and array.itemsize == 8 and np.abs(array).max(initial=0) >= 2**31
    if large or array.dtype in (object, np.longdouble):
        return array.astype(float)
    return array.astype(array.dtype.newbyteorder("="), copy=False) if not array.dtype.isnative else array


def check_resolution(given: Any, dtype: Any) -> None:
    """Warn if `dtype` cannot tell apart these sets of points, which have one dimension."""
    if dtype == np.float64 or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given)):
        return
    if all(is_sparse(x) or getattr(x, "dtype", None) == np.float32 for x in given):
        return
    samples = [x[:: 1 + len(x) // SAMPLE] for x in map(to_numpy, given)]
    points = np.concatenate([x.reshape(len(x), -1) for x in samples], dtype=float)
    with np.errstate(all="ignore"):
        blur, spread = (np.sqrt(x.var(0).sum()) for x in (points.astype(dtype) - points, points))
    if blur > BLUR * spread and (points != points[0]).any():
        warnings.warn(
            f"The points lie so far from the origin that float32 moves them by {blur:.2g}, in a spread of "
            f"{spread:.2g}. Subtract one origin from them all, or turn on jax_enable_x64.",
            RuntimeWarning,
            stacklevel=_levels_to_caller(),
        )


def _levels_to_caller() -> int:
    frame, levels = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ot_jax", "equinox"):
        frame, levels = frame.f_back, levels + 1
    return levels
