"""Benchmarks with published answers, each on one mesh, and to half a unit of the answer's last digit."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM

import lod_fenicsx as lod

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def mapped_square(place, cells, degree=1):
    """Quadrilaterals on the image of the unit square under place(s, t), and tags on its four sides."""
    element = basix.ufl.element("Lagrange", "quadrilateral", degree, shape=(2,))
    shape = degree * np.array(cells) + 1
    corners = degree * np.indices(cells).reshape(2, -1, 1)
    offsets = np.rint(degree * element.basix_element.points.T[:, None]).astype(int)
    nodes = np.ravel_multi_index(corners + offsets, shape)
    points = np.indices(shape).reshape(2, -1).T / (shape - 1)
    if COMM.rank > 0:
        nodes, points = nodes[:0], points[:0]
    domain = mesh.create_mesh(COMM, nodes, ufl.Mesh(element), np.ascontiguousarray(points))

    facets = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True)))
    s, t, _ = mesh.compute_midpoints(domain, 1, facets).T
    sides = np.select([s == 0, s == 1, t == 0, t == 1], [LEFT, RIGHT, BOTTOM, TOP]).astype(np.int32)
    domain.geometry.x[:, :2] = np.column_stack(place(*domain.geometry.x[:, :2].T))
    return domain, mesh.meshtags(domain, 1, facets, sides)


def plane_stress(u, young, poisson):
    strain = ufl.sym(ufl.grad(u))
    return young / (1 - poisson**2) * ((1 - poisson) * strain + poisson * ufl.tr(strain) * ufl.Identity(2))


def solve(a, L, bcs):
    return lod.LinearProblem(a, L, bcs=bcs, subdomains=12, tolerance=1e-8).solve()


def test_nafems_t4_a_plate_that_loses_heat():
    # The cells shrink towards the corner where the hot side meets a cooled one.
    plate, tags = mapped_square(lambda s, t: (0.6 * (1 - (1 - s) ** 2), t**2), (16, 24))
    V = fem.functionspace(plate, ("Lagrange", 3))
    u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.ds(subdomain_data=tags)
    a = 52 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 750 * u * v * ds((RIGHT, TOP))
    hot = fem.dirichletbc(100.0, fem.locate_dofs_topological(V, 1, tags.find(BOTTOM)), V)

    temperature = solve(a, fem.Constant(plate, 0.0) * v * ufl.dx, [hot])
    assert lod.point_values(temperature, [(0.6, 0.2)])[0] == pytest.approx(18.2538, abs=5e-5)


def cook(s, t):
    s, t = (1 - np.cos(np.pi * s)) / 2, (1 - np.cos(np.pi * t)) / 2  # The corners are singular.
    return 48 * s, 44 * s + t * (44 - 28 * s)


def test_cooks_membrane():
    membrane, tags = mapped_square(cook, (16, 16))
    V = fem.functionspace(membrane, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(plane_stress(u, 1, 1 / 3), ufl.grad(v)) * ufl.dx
    L = v[1] / 16 * ufl.ds(RIGHT, subdomain_data=tags)
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, tags.find(LEFT)), V)

    displacement = solve(a, L, [clamp])
    assert lod.point_values(displacement, [(48, 52)])[0, 1] == pytest.approx(23.965, abs=5e-4)


def between_ellipses(s, t):
    s, angle = s * (1 + 3 * s) / 4, np.pi / 2 * t * (1 + 3 * t) / 4  # The stress peaks at s = t = 0.
    return (2 + 1.25 * s) * np.cos(angle), (1 + 1.75 * s) * np.sin(angle)


def test_nafems_le1_an_elliptic_membrane():
    membrane, tags = mapped_square(between_ellipses, (24, 32), degree=2)
    V = fem.functionspace(membrane, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(plane_stress(u, 210e9, 0.3), ufl.grad(v)) * ufl.dx
    L = 10e6 * ufl.dot(ufl.FacetNormal(membrane), v) * ufl.ds(RIGHT, subdomain_data=tags)
    symmetry = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 1, tags.find(side)), V.sub(axis))
        for axis, side in ((0, TOP), (1, BOTTOM))
    ]

    stress = fem.Function(fem.functionspace(membrane, ("DG", 2)))
    normal_stress = plane_stress(solve(a, L, symmetry), 210e9, 0.3)[1, 1]
    stress.interpolate(fem.Expression(normal_stress, stress.function_space.element.interpolation_points))
    assert lod.point_values(stress, [(2, 0)])[0] == pytest.approx(92.7e6, abs=0.05e6)


def test_nafems_t3_a_bar_whose_end_is_heated():
    bar = mesh.create_interval(COMM, 500, (0, 0.1))
    V = fem.functionspace(bar, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = 35 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, 7200 * 440.5 * u * v * ufl.dx
    cold, heated = (fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 0.1))
    bcs = [fem.dirichletbc(0.0, dofs, V) for dofs in (cold, heated)]

    space = lod.MultiscaleSpace(a, bcs=bcs, subdomains=8, mass=m, max_eigenvalue=10.0)
    model = space.model([fem.dirichletbc(100.0, heated, V)], [(0.08,)])
    run = model.heat(np.linspace(0, 32, 501), lambda t: [np.sin(np.pi * t / 40)])
    assert space.dim < V.dofmap.index_map.size_global / 4
    assert run.outputs[-1, 0] == pytest.approx(36.6031, abs=5e-5)
