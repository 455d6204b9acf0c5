"""Other libraries' containers as NumPy arrays, and a check that the working precision can hold them.

They are recognised by their methods, so none of those libraries is imported.
"""

import inspect
import numbers
import warnings
from typing import Any

import jax
import numpy as np

from ot_jax.core.devices import on_tpu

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
    elif isinstance(value, list | tuple) and any(hasattr(x, "detach") for x in value):
        value = list(map(to_numpy, value))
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
        if array.ndim == 1 and all(isinstance(x, np.ndarray | list) for x in array) and array.size:
            return to_numpy(list(array))  # a column of vectors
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
    if not _rounded(given, dtype):
        return
    samples = [x[:: 1 + len(x) // SAMPLE] for x in map(to_numpy, given)]
    samples = [x.reshape(len(x), -1).astype(float) for x in samples]
    points = np.concatenate(samples)
    with np.errstate(all="ignore"):
        errors = points.astype(dtype) - points
        pairs = [(_deviation(errors), _deviation(points), BLUR)]
        # A few stray points, such as zeros among timestamps, make that spread large.
        middle = np.argsort(points.sum(1))[len(points) // 2]
        pairs.append((_typical(errors - errors[middle]), _typical(points - points[middle]), BLUR))
        if len(samples) == 2 and samples[0].shape == samples[1].shape:  # one set may be the other, moved
            pairs.append((_typical(np.subtract(*np.split(errors, 2))), _typical(np.subtract(*samples)), 0.1))
    for blur, distance, share in pairs:
        if blur > share * distance > 0 and (points != points[0]).any():
            _warn("points", blur, distance, "one origin")
            return


def check_cost_resolution(C: Any, dtype: Any) -> None:
    """The same for the entries of a cost matrix."""
    if _rounded([C], dtype):
        costs = to_numpy(C)
        costs = costs[:: 1 + len(costs) // 64, :: 1 + costs.shape[1] // 64].astype(float)
        costs = costs[np.abs(costs) < np.finfo(dtype).max]
        if (
            costs.size
            and np.ptp(costs) > 0
            and (blur := (costs.astype(dtype) - costs).std()) > 1e-2 * costs.std()
        ):
            _warn("costs", blur, costs.std(), "the least")


def _rounded(given: Any, dtype: Any) -> bool:
    """Whether a conversion to `dtype` may lose digits that can be seen."""
    if dtype == np.float64 or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given)):
        return False
    return not all(is_sparse(x) or getattr(x, "dtype", None) == np.float32 for x in given)


def _deviation(x: np.ndarray) -> float:
    return np.sqrt(x.var(0).sum())


def _typical(x: np.ndarray) -> float:
    return np.median(np.linalg.norm(x, axis=1))


def _warn(what: str, blur: float, distance: float, origin: str) -> None:
    other = "" if on_tpu() else ", or turn on jax_enable_x64"  # a TPU has no float64
    warnings.warn(
        f"The {what} lie so far from zero that float32 moves them by {blur:.2g}, beside differences of "
        f"{distance:.2g}. Subtract {origin} from them all{other}.",
        RuntimeWarning,
        stacklevel=levels_to_caller(),
    )


def levels_to_caller() -> int:
    frame, levels = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ot_jax", "equinox"):
        frame, levels = frame.f_back, levels + 1
    return levels
