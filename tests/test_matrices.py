"""The arithmetic on many small matrices at once, against NumPy's on each."""

import pickle

import numpy as np
import pytest

from lod_fenicsx.runtime.broken_rows import BrokenRows, total
from lod_fenicsx.runtime.matrices import Matrices
from lod_fenicsx.runtime.rows import Rows

SHAPES = [(3, 5), (0, 4), (1, 7), (6, 2), (2, 0), (9, 9)]


def random_arrays(shapes, seed=0):
    random = np.random.default_rng(seed)
    return [random.normal(size=shape) for shape in shapes]


def assert_same(found, expected):
    assert len(found) == len(expected)
    for i, each in enumerate(expected):
        np.testing.assert_allclose(found[i], each, atol=1e-13, strict=True)


def test_products_of_views_and_transposes():
    wide, others = random_arrays([(m + 1, n + 2) for m, n in SHAPES]), random_arrays(SHAPES, 1)
    A, B, inner = Matrices.of(wide).rows(1).columns(2), Matrices.of(others), [a[1:, 2:] for a in wide]
    assert_same(A @ B.T, [a @ b.T for a, b in zip(inner, others)])
    assert_same(A.T @ B, [a.T @ b for a, b in zip(inner, others)])
    assert_same((B @ B.T) @ A, [b @ b.T @ a for a, b in zip(inner, others)])
    assert_same(pickle.loads(pickle.dumps(A)), inner)


def test_products_with_packed_triangles():
    rows, squares = random_arrays(SHAPES), [a + a.T for a in random_arrays([(n, n) for _, n in SHAPES], 1)]
    packed, sums = Matrices.of([a[np.triu_indices(len(a))][None] for a in squares]), Matrices.of(rows)
    sums.add_symmetric_product(Matrices.of(rows), packed, -2.0)
    assert_same(sums, [x - 2 * x @ a for x, a in zip(rows, squares)])


@pytest.mark.parametrize("chosen", [[], [2], [0, 2, 3, 5], range(6)])
def test_a_new_version_leaves_the_old_one_as_it_was(chosen):
    old, new = random_arrays(SHAPES), random_arrays(SHAPES[::-1], 1)
    before = Matrices.of(old)
    after = before.replaced(np.array(chosen, int), Matrices.of([new[i] for i in chosen]))
    assert_same(before, old)
    assert_same(after, [new[i] if i in chosen else old[i] for i in range(6)])
    assert np.array_equal(
        before.stamps() == after.stamps(), [i not in chosen or i in (1, 4) for i in range(6)]
    )


def test_rows_are_summed_by_subdomain_and_key():
    first = BrokenRows.of({2: Rows(np.array([5, 9]), np.eye(2)), 7: Rows(np.array([5]), np.ones((1, 3)))})
    second = BrokenRows.of({0: Rows.none(4), 2: Rows(np.array([1, 9]), np.array([[2.0, 3], [4, 5]]))})
    found = total([first, second])
    assert found.subdomains.tolist() == [0, 2, 7] and found.keys.tolist() == [1, 5, 9, 5]
    assert_same(found.values, [np.zeros((0, 4)), np.array([[2.0, 3], [1, 0], [4, 6]]), np.ones((1, 3))])
    found.add(second, -1.0)
    assert_same(found.where(found.keys > 1).filled().values, [np.eye(2), np.ones((1, 3))])
