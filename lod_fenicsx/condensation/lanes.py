"""Substitution for several vectors at once. Each dof has their values side by side, as one machine vector."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..runtime.compiled import compiled, signed, unsigned
from .dense import packed_size
from .fronts import PANEL, PIVOTS, SIZE, VARIABLES

LANES = 8
_BYTES = 8 * LANES


@intrinsic
def _set_row(
    _: Any, target: Any, source: Any, weights: Any, step: Any, drop: Any, rows: Any, count: Any, scale: Any
) -> Any:
    """target = scale (source − Σ_k w_k rows[k]), by addresses. Numba would not do it well.

    From one weight to the next is a `step`, which falls by `drop` each time, as in a packed triangle.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        target, source, weights, step, drop, rows, count, scale = (
            context.cast(builder, *each)
            for each in zip(given, signature.args, [types.int64] * 7 + [types.float64])
        )
        vector, fused = ir.VectorType(ir.DoubleType(), LANES), ("contract",)
        target, source, rows = (
            builder.inttoptr(each, vector.as_pointer()) for each in (target, source, rows)
        )
        weights = builder.inttoptr(weights, ir.DoubleType().as_pointer())

        def in_all_lanes(value: Any) -> Any:
            first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

        total = cgutils.alloca_once_value(builder, builder.load(source, align=8))
        place = cgutils.alloca_once_value(builder, weights)
        with cgutils.for_range(builder, count) as loop:
            weight = in_all_lanes(builder.load(builder.load(place)))
            distance = builder.sub(step, builder.mul(loop.index, drop))
            builder.store(builder.gep(builder.load(place), [distance]), place)
            term = builder.fmul(weight, builder.load(builder.gep(rows, [loop.index]), align=8), flags=fused)
            builder.store(builder.fsub(builder.load(total), term, flags=fused), total)
        builder.store(builder.fmul(builder.load(total), in_all_lanes(scale)), target, align=8)
        return context.get_dummy_value()

    return types.void(target, source, weights, step, drop, rows, count, scale), generate


@compiled
def substitute_in_lanes(
    shapes: np.ndarray, variables: np.ndarray, factor: np.ndarray, rows: np.ndarray, size: int, back: bool
) -> None:
    """Forward or backward through the fronts of one subdomain with `size` dofs, for up to `LANES` rows."""
    work = np.zeros((2 * size, LANES))  # The values of all dofs, and then those of one front
    for c in range(len(rows)):
        for i in range(size):
            work[i, c] = rows[c, i]
    x = signed(work.ctypes.data)
    y = x + _BYTES * size
    for step in range(len(shapes)):
        n = len(shapes) - 1 - step if back else step
        p, m, first = shapes[n, PIVOTS], shapes[n, SIZE], shapes[n, PANEL]
        own, panel = variables[shapes[n, VARIABLES] :], signed(factor.ctypes.data) + 8 * first
        for k in range(m if p else 0):
            i = m - 1 - k if back else k
            here, there = y + _BYTES * i, x + _BYTES * own[unsigned(i)]
            diagonal = packed_size(i, m)
            scale = 1 / factor[unsigned(first + diagonal)] if i < p else 1.0
            if back:
                later = k if i < p else 0
                _set_row(here, there, panel + 8 * (diagonal + 1), 1, 0, here + _BYTES, later, scale)
            else:
                _set_row(here, there, panel + 8 * i, m - 1, 1, y, min(i, p), scale)
            _set_row(there, here, panel, 0, 0, y, 0, 1.0)
    for c in range(len(rows)):
        for i in range(size):
            rows[c, i] = work[i, c]
