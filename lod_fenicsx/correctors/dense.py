"""One step of multifrontal elimination, in BLAS and LAPACK.

A front is a symmetric matrix whose first p of m variables are eliminated. Its *panel*, of shape (p, m),
holds their columns of the Cholesky factor. Its *update* is the Schur complement on the rest. Of a
symmetric matrix only the entries [i, j] with j >= i are kept: the lower triangle, as Fortran sees it.
An update is a flat array, with whole rows or packed.
"""

import numpy as np

from ..runtime.compiled import compiled, fortran, number, ref

dpotrf = fortran("lapack", "dpotrf", 5)
dtrsm = fortran("blas", "dtrsm", 11)
dsyrk = fortran("blas", "dsyrk", 10)
dgemm = fortran("blas", "dgemm", 13)
L, N, R, T = map(number, b"LNRT")  # As 32-bit numbers, they begin with their letter if little-endian.
ALL = number(0)  # the first row of a whole front
STRIP = 32
NARROW = 128  # Up to this size, DGEMM makes a whole square sooner than DSYRK makes half.

NOT_DEFINITE = (
    "The form a is indefinite or singular, or round-off hides that it is not. Check that its negative terms "
    "are small enough, that its quadrature is not reduced, that no part hangs on a single node, and that the "
    "contrast is below 1e12."
)


@compiled
def eliminate(
    panel: np.ndarray, left: np.ndarray, left_places: np.ndarray, right: np.ndarray, right_places: np.ndarray
) -> np.ndarray:
    """Add two updates to a front, factorise its panel in place, and return its update.

    The places say where each variable of an update lies in the front. They ascend; -1 drops the variable.
    """
    p, m = panel.shape
    if p == 0:
        update = np.zeros((m, m))
    else:
        add_rows(panel, ALL, left, left_places)
        add_rows(panel, ALL, right, right_places)
        _factorise(panel)
        update, b = np.empty((m - p, m - p)), m - p
        below = panel[0, p:].ctypes
        if 0 < b <= NARROW:
            shape = ref(N), ref(T), ref(b), ref(b), ref(p)
            dgemm(*shape, ref(-1.0), below, ref(m), below, ref(m), ref(0.0), update.ctypes, ref(b))
        elif b:
            dsyrk(ref(L), ref(N), ref(b), ref(p), ref(-1.0), below, ref(m), ref(0.0), update.ctypes, ref(b))
    add_rows(update, p, left, left_places)
    add_rows(update, p, right, right_places)
    return update.reshape(update.size)


@compiled
def take(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """values[places], which takes Numba long to compile."""
    taken = np.empty(len(places), values.dtype)
    for i in range(len(places)):
        taken[i] = values[places[i]]
    return taken


@compiled
def _factorise(panel: np.ndarray) -> None:
    """Cholesky's method on a strip of pivots at a time, since DGEMM is several times as fast as DTRSM."""
    (p, m), info = panel.shape, np.zeros(1, np.int32)
    for i in range(0, p, STRIP):
        n, done, corner = min(STRIP, p - i), panel[0, i:].ctypes, panel[i, i:].ctypes
        if i:
            shape = ref(N), ref(T), ref(m - i), ref(n), ref(i)
            dgemm(*shape, ref(-1.0), done, ref(m), done, ref(m), ref(1.0), corner, ref(m))
        dpotrf(ref(L), ref(n), corner, ref(m), info.ctypes)
        if info[0]:
            raise ValueError(NOT_DEFINITE)
        sizes, below = (ref(m - i - n), ref(n)), panel[i, i + n :].ctypes
        dtrsm(ref(R), ref(L), ref(T), ref(N), *sizes, ref(1.0), corner, ref(m), below, ref(m))


@compiled
def add_rows(target: np.ndarray, first: int, update: np.ndarray, places: np.ndarray) -> None:
    """Add an update to the block of a front that begins at [first, first], run by run of its places."""
    runs = np.empty((len(places), 2), np.int64)
    count, is_packed = 0, len(update) < len(places) ** 2
    for j in range(len(places)):
        if places[j] >= first:
            if count and runs[count - 1, 1] == j and places[j] == places[j - 1] + 1:
                runs[count - 1, 1] += 1
            else:
                runs[count, 0], runs[count, 1] = j, j + 1
                count += 1
    for r in range(count):
        for i in range(runs[r, 0], runs[r, 1]):
            row = np.uint64(places[i] - first)
            if row >= np.uint64(len(target)):
                return
            offset = i * len(places) - is_packed * (i * (i + 1) // 2)
            for s in range(r, count):
                start = max(runs[s, 0], i)
                source, to = np.uint64(offset + start), np.uint64(places[start] - first)
                for j in range(np.uint64(runs[s, 1] - start)):
                    target[row, to + j] += update[source + j]


@compiled
def forward(panel: np.ndarray, places: np.ndarray, x: np.ndarray) -> None:
    """Eliminate a front's pivots from the right-hand sides, the rows of x."""
    (p, m), n = panel.shape, len(x)
    y = _gather(places, x)
    if _is_small(panel, x):
        for c in range(n):
            for i in range(p):
                y[c, i] /= panel[i, i]
                pivot = y[c, i]
                for j in range(np.uint64(i + 1), np.uint64(m)):
                    y[c, j] -= pivot * panel[i, j]
    else:
        dtrsm(
            ref(L), ref(L), ref(N), ref(N), ref(p), ref(n), ref(1.0), panel.ctypes, ref(m), y.ctypes, ref(m)
        )
        _subtract_product(N, m - p, p, panel[0, p:], y[0], y[0, p:], y)
    _scatter(places, y, x)


@compiled
def backward(panel: np.ndarray, places: np.ndarray, x: np.ndarray) -> None:
    """Find a front's pivots from its other variables, in each row of x."""
    (p, m), n = panel.shape, len(x)
    y = _gather(places, x)
    if _is_small(panel, x):
        _backward_by_hand(panel, y)
    else:
        _subtract_product(T, p, m - p, panel[0, p:], y[0, p:], y[0], y)
        dtrsm(
            ref(L), ref(L), ref(T), ref(N), ref(p), ref(n), ref(1.0), panel.ctypes, ref(m), y.ctypes, ref(m)
        )
    _scatter(places[:p], y, x)


@compiled
def _backward_by_hand(panel: np.ndarray, y: np.ndarray) -> None:
    """Four rows of y at a time share each pass over the panel. Fewer repeat the last, unless it is alone."""
    p, m = panel.shape
    for a in range(0, len(y), 4):
        b, c, d = min(a + 1, len(y) - 1), min(a + 2, len(y) - 1), min(a + 3, len(y) - 1)
        for i in range(p - 1, -1, -1):
            u, v, w, z = y[a, i], y[b, i], y[c, i], y[d, i]
            if a == d:
                for j in range(np.uint64(i + 1), np.uint64(m)):
                    z -= panel[i, j] * y[d, j]
            else:
                for j in range(np.uint64(i + 1), np.uint64(m)):
                    entry = panel[i, j]
                    u = u - entry * y[a, j]
                    v = v - entry * y[b, j]
                    w = w - entry * y[c, j]
                    z = z - entry * y[d, j]
            inverse = 1 / panel[i, i]
            y[a, i], y[b, i], y[c, i], y[d, i] = u * inverse, v * inverse, w * inverse, z * inverse


@compiled
def _is_small(panel: np.ndarray, x: np.ndarray) -> bool:
    """Whether BLAS would spend longer on copying the panel than on the arithmetic."""
    return len(x) <= 12 or len(x) * panel.size < 2000


@compiled
def _subtract_product(
    transpose: int, rows: int, inner: int, A: np.ndarray, B: np.ndarray, C: np.ndarray, y: np.ndarray
) -> None:
    """C -= A B, for blocks whose columns lie as far apart as those of y."""
    n, m = y.shape
    shape = ref(transpose), ref(N), ref(rows), ref(n), ref(inner)
    dgemm(*shape, ref(-1.0), A.ctypes, ref(m), B.ctypes, ref(m), ref(1.0), C.ctypes, ref(m))


@compiled
def _gather(places: np.ndarray, x: np.ndarray) -> np.ndarray:
    y = np.empty((len(x), len(places)))
    for c in range(len(x)):
        for i in range(len(places)):
            y[c, i] = x[c, places[i]]
    return y


@compiled
def _scatter(places: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    for c in range(len(x)):
        for i in range(len(places)):
            x[c, places[i]] = y[c, i]
