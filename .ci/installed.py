"""A user's program, for an installed package. Its arguments are modules to import first, in that order."""

import importlib
import sys
from pathlib import Path

for module in sys.argv[1:]:
    importlib.import_module(module)


def main():
    import numpy as np
    import ufl
    from dolfinx import fem, io, mesh
    from mpi4py import MPI

    import lod_fenicsx as lod

    lod.abort_on_error()
    assert MPI.COMM_WORLD.size == 2
    assert Path(lod.__file__).with_name("py.typed").resolve(strict=True).is_relative_to(sys.prefix)

    def write(domain, path):
        with io.XDMFFile(domain.comm, path, "w", io.XDMFFile.Encoding.HDF5) as file:
            file.write_mesh(domain)

    # DOLFINx's HDF5 must work before and after the one that the package reads with.
    write(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), "square.xdmf")
    coarse = lod.read_mesh("square.xdmf").mesh
    fine = lod.refine(coarse, 2).mesh
    write(fine, "fine.xdmf")

    # −u'' = 2 with u(0) = 0 and u'(1) = 0
    V = fem.functionspace(fine, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(fine)[0]
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    uh = lod.LinearProblem(a, 2 * v * ufl.dx, coarse_mesh=coarse, bcs=[bc]).solve()
    assert lod.l2_error(uh, x * (2 - x)) < 2e-3
    lod.plotting.save_figure(lod.plotting.plot(uh), "solution.png")


main()
