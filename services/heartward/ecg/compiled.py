"""How kernels are compiled, and the arithmetic that they share."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import njit, types
from numpy.typing import NDArray

# One row of a structured array. Inside a kernel its fields are attributes, which no static type describes.
Record: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float32]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; NaN keeps its meaning. Without numba's runtime nothing can allocate.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Function) -> Function:
    """Compiles a function that only other kernels call. Its code is cached as a part of theirs."""
    return _inner(function, _OPTIONS)


def exact_kernel(function: Function) -> Function:
    """A kernel that rounds just as it is written. Where chunk borders fall must not change a single bit."""
    return _inner(function, _OPTIONS | {"fastmath": False})


def inlined(function: Function) -> Function:
    """A kernel that becomes part of its caller, and so may return a view of an array."""
    return _inner(function, _OPTIONS | {"inline": "always"})


def _inner(function: Function, options: dict[str, Any]) -> Function:
    """Numba would compile once for each constant and each width of number passed. The annotations make it once."""
    options = options | {"no_cpython_wrapper": True}
    dispatcher: Any = njit(**options)(function)
    declared = [_SCALARS.get(hint) for name, hint in function.__annotations__.items() if name != "return"]
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: resolve(
        tuple(wanted or kind for wanted, kind in zip(declared, given, strict=True)), named
    )
    return cast(Function, dispatcher)


def entry(function: Function) -> Function:
    """Compiles a function that Python calls, and caches it on disk where some folder can be written."""
    # Numba notices a change only in the function's own file. The cache's name makes it notice one in any kernel.
    function.__qualname__ += "_" + _SOURCES.hexdigest()[:8]
    try:
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, njit(**_OPTIONS)(function))


@kernel
def sigmoid(odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-odds))


@kernel
def logit(chance: float) -> float:
    return math.log((chance + 1e-3) / (1 + 1e-3 - chance))


@kernel
def log_ratio(a: float, b: float) -> float:
    """Limited to a factor of about 7, and 0 if either is unknown."""
    return min(max(math.log(a / b), -2.0), 2.0) if a > 0 and b > 0 else 0.0


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def ranked(values: Floats, rank: int) -> float:
    """The value that would stand at index `rank` after sorting. For a handful of values, counting beats sorting."""
    best = np.float32(np.inf)
    for value in values:
        not_above = 0
        for i in range(len(values)):
            not_above += values[i] <= value
        if not_above > rank:
            best = min(best, value)
    return np.float64(best)
