"""Numba's decorator as the package uses it, and the calls that compiled loops make into C."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import caching, cgutils, types
from numba.extending import get_cython_function_address, intrinsic, is_jitted

# Casts for compiled code. An unsigned index needs no test for wrapping around, which lets a loop vectorise.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile on first use and cache on disk. Sums may be reordered, which lets loops vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def compiled_in_order[F: Callable[..., Any]](function: F) -> F:
    """The same, for arithmetic whose order keeps round-off small."""
    return _compile(function)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    loop = numba.njit(function, no_cfunc_wrapper=True, error_model="numpy", **options)
    with suppress(RuntimeError):  # If no folder can be written to, each process compiles for itself.
        loop.enable_caching()
        folder, name = loop._cache.cache_path, loop._cache._impl.filename_base
        loop._cache._cache_file = caching.IndexDataCacheFile(folder, name, _sources(function.__module__))
    return loop


@cache
def _sources(name: str) -> str:
    """A hash of a module, and of the loops and constants that it imports.

    Numba would look at the module's own file alone, although a cached loop holds the code that it calls.
    """
    module, package = sys.modules[name], name.partition(".")[0] + "."
    parts = [Path(file).read_bytes() for file in (str(module.__file__), __file__)]
    for key, value in vars(module).items():
        origin = value.__name__ if isinstance(value, ModuleType) else is_jitted(value) and value.__module__
        if origin and origin != name and origin.startswith(package):
            parts.append(_sources(origin).encode())
        elif key.isupper() and isinstance(value, int | float | str | np.number):
            parts.append(repr(value).encode())
    return hashlib.sha256(b"".join(parts)).hexdigest()


def number(value: int) -> int:
    """A constant for compiled code. For a plain one, Numba compiles each function that gets it once more."""
    return cast(int, np.int64(value))


def fortran(library: str, name: str, arguments: int) -> Any:
    """A routine of SciPy's "blas" or "lapack". It is linked by name, since an address cannot be cached."""
    binding.add_symbol(f"lod_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"lod_{name}", types.void(*[types.voidptr] * arguments))


# Fortran's flags. As 32-bit numbers, they begin with their letter if little-endian.
L, N, T = map(number, b"LNT")
malloc = types.ExternalFunction("malloc", types.int64(types.int64))
free = types.ExternalFunction("free", types.void(types.int64))


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    """An address that is given as an integer, as C takes it."""
    return types.voidptr(address), lambda _, builder, __, given: builder.inttoptr(given[0], cgutils.voidptr_t)


@intrinsic
def doubles(_: Any, address: Any) -> Any:
    """The numbers from an address on, to be indexed without bounds."""
    signature, kind = types.CPointer(types.float64)(address), ir.DoubleType().as_pointer()
    return signature, lambda _, builder, __, given: builder.inttoptr(given[0], kind)


@compiled
def matrix_at(address: int, height: int, width: int) -> np.ndarray:
    return numba.carray(doubles(address), (height, width))


@intrinsic
def fused_multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    return types.float64(*[types.float64] * 3), lambda _, builder, __, arguments: builder.fma(*arguments)


@intrinsic
def ref(_: Any, value: Any) -> Any:
    """A pointer to a copy of a number, as Fortran takes its arguments. Integers become 32-bit."""
    stored = types.int32 if isinstance(value, types.Integer) else types.float64

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, context.cast(builder, arguments[0], value, stored))
        return builder.bitcast(slot, cgutils.voidptr_t)

    return types.voidptr(value), generate


@intrinsic
def call(_: Any, address: Any, pointers: Any) -> Any:
    """Call the C function at an address with a tuple of pointers, given as integers."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = [builder.inttoptr(p, cgutils.voidptr_t) for p in cgutils.unpack_tuple(builder, arguments[1])]
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(values))
        builder.call(builder.inttoptr(arguments[0], signature.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(address, pointers), generate
