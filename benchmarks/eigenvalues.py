"""Twenty modes to 1e-6, against SLEPc's shift and invert on DOLFINx's matrices.

    python benchmarks/eigenvalues.py [--quick]

Both sides count their assembly and their set-up. Under mpirun, MUMPS stands in for CHOLMOD.
"""

import sys

import numpy as np
import ufl
from _cases import COMM, Composite, header, row, timed
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from slepc4py import SLEPc

COUNT = 20
FACTOR = "cholmod" if COMM.size == 1 else "mumps"


def padded_block(n):
    """An elastic cube that is held on two sides, with a layer on top that is 20,000 times softer."""
    case = Composite("hexahedron", n, elastic=True)
    case.A.interpolate(lambda x: np.where(x[2] > 0.85, 3e6, 6e10))
    return case


def by_slepc(case, m):
    """Without mass, the Dirichlet dofs have infinite eigenvalues."""
    K, M = (assemble_matrix(fem.form(form), bcs=case.bcs, diag=diag) for form, diag in ((case.a, 1), (m, 0)))
    K.assemble(), M.assemble()
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(K, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(COUNT)
    solver.setTolerances(1e-6)
    solver.setTarget(0)
    solver.st.setType("sinvert")
    solver.st.ksp.pc.setType("cholesky")
    solver.st.ksp.pc.setFactorSolverType(FACTOR)
    solver.solve()
    values = np.array([solver.getEigenvalue(i).real for i in range(COUNT)])
    for made in (solver, K, M):
        made.destroy()
    return values


def measure(case):
    m = ufl.inner(case.u, case.v) * ufl.dx
    theirs, expected = timed(lambda: by_slepc(case, m))
    ours, (values, _) = timed(lambda: case.space().eigenpairs(m, COUNT))
    apart = np.abs(values / expected - 1).max()
    dofs = case.V.dofmap.index_map.size_global * case.V.dofmap.bs
    return f"{dofs:,}", f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.1f}", f"{apart:.0e}"


JOBS = {
    "A block with a soft pad": (padded_block, 7, 28),
    "Diffusion with inclusions, 2D": (lambda n: Composite("triangle", n), 48, 512),
}
header("Job", "Dofs", "Ours", f"SLEPc with {FACTOR.upper()}", "Ratio", "Largest difference")
for name, (make, small, large) in JOBS.items():
    measure(make(small))  # Warms the caches of compiled forms and loops.
    row(name, *measure(make(small if "--quick" in sys.argv else large)))
