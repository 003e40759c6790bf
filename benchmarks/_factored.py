"""What a careful user would do on the fine mesh for many questions: one CHOLMOD factor, used well.

All of it runs on one rank, on the dofs that no Dirichlet condition fixes. Vectors are columns.
"""

import sys

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from _cases import COMM
from dolfinx import fem
from petsc4py import PETSc

if COMM.size > 1:
    sys.exit("CHOLMOD is serial, so this benchmark runs on one rank.")


class Fine:
    """The matrices of a case's forms, and sensors at its nodes."""

    def __init__(self, case):
        self.x = case.V.tabulate_dof_coordinates()[:, :2]
        self.free = np.setdiff1d(np.arange(len(self.x)), case.bcs[0].dof_indices()[0])

    def matrix(self, form):
        return self.loads(form)[:, self.free]

    def loads(self, form):
        """A column for each trial function."""
        return sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())[self.free]

    def sensors(self, count):
        """Their points, and a column with the functional of each."""
        dofs = np.random.default_rng(0).choice(len(self.free), count, replace=False)
        return self.x[self.free[dofs]], sp.eye_array(len(self.free), format="csc")[:, dofs]


class Cholesky:
    def __init__(self, matrix):
        matrix = sp.csr_array(matrix).sorted_indices()
        parts = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        self._matrix, self._pc = PETSc.Mat().createAIJ(matrix.shape, csr=parts), PETSc.PC().create()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("cholmod")
        self._pc.setUp()

    def __call__(self, loads):
        """For one load, or a block of them."""
        block = np.asfortranarray(loads.reshape(len(loads), -1))
        solutions = np.empty_like(block)
        B, X = (PETSc.Mat().createDense(block.shape, array=each) for each in (block, solutions))
        self._pc.matApply(B, X)
        B.destroy(), X.destroy()
        return solutions.reshape(loads.shape)

    def between(self, left, right):
        """leftᵀ A⁻¹ right for sparse columns, by solves for the side with fewer."""
        if right.shape[1] > left.shape[1]:
            return self.between(right, left).T
        blocks = (right[:, first : first + 32].toarray() for first in range(0, right.shape[1], 32))
        return np.hstack([left.T @ self(block) for block in blocks])

    def __del__(self):
        self._pc.destroy(), self._matrix.destroy()


def krylov(K, M, starts, shift, blocks):
    """The Ritz pairs on a block Krylov space of (K + shift M)⁻¹ M."""
    solve, width = Cholesky(K + shift * M), starts.shape[1]
    X, loads = np.empty((K.shape[0], width * blocks), order="F"), starts.toarray()
    for first in range(0, X.shape[1], width):
        block, known = solve(loads), X[:, :first]
        for _ in range(2):
            block -= known @ (known.T @ (M @ block))
        X[:, first : first + width] = block @ np.linalg.inv(scipy.linalg.cholesky(block.T @ (M @ block)))
        loads = M @ X[:, first : first + width]
    values, mixes = np.linalg.eigh(X.T @ (K @ X))
    return values, X @ mixes


def lowest_modes(K, M, solve, count):
    inverse = scipy.sparse.linalg.LinearOperator(K.shape, solve, dtype=float)
    return scipy.sparse.linalg.eigsh(K, count, M, sigma=0, OPinv=inverse, tol=1e-4)


def off(found, exact):
    """The largest error of any output, over the largest peak."""
    return np.abs(found - exact).max() / np.abs(exact).max()
