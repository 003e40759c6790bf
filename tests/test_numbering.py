"""Results depend on neither the ranks, the numbering nor the partition."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from problems import (
    COMM,
    DIMENSIONS,
    OPERATORS,
    Diffusion,
    distance,
    ignore_coverage,
    left,
    nested_pair,
    rough,
)

import lod_fenicsx as lod

pytestmark = ignore_coverage


def solution(meshes, **options):
    case = Diffusion(meshes, A=rough(1e4, two_valued=True), g=lambda x: np.cos(9 * x[1]), dirichlet=left)
    return case.solve(layers=1, **options)


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator_on_one_rank_and_on_all(operator):
    alone = solution(nested_pair(comm=MPI.COMM_SELF), interpolation=operator)
    assert distance(solution(nested_pair(shuffle=1), interpolation=operator), alone) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("ghosted", [False, True])
def test_meshes_that_were_shuffled_and_partitioned_separately(cell, ghosted):
    size = cell, (4, 3, 2)[: DIMENSIONS[cell]], 2
    coarse, _ = nested_pair(*size, warp=1, shuffle=2, ghosted=not ghosted)
    _, fine = nested_pair(*size, warp=1, shuffle=3, ghosted=ghosted)
    uh = solution((coarse, fine))
    assert distance(uh, solution(nested_pair(*size, warp=1, comm=MPI.COMM_SELF))) < 1e-9

    before = uh.x.array.copy()
    uh.x.scatter_forward()
    assert np.array_equal(uh.x.array, before)


def test_a_coarse_mesh_that_every_rank_holds_whole():
    coarse, fine = nested_pair()
    whole, _ = nested_pair(comm=MPI.COMM_SELF)
    assert distance(solution((whole, fine)), solution((coarse, fine))) < 1e-9


def test_a_part_of_the_ranks():
    comm = COMM.Split(COMM.rank % 2)
    assert distance(solution(nested_pair(comm=comm)), solution(nested_pair())) < 1e-9
    comm.Free()


def test_the_packages_interval_meshes_have_two_ends():
    refined = lod.refine(dmesh.create_unit_interval(COMM, 3), 1).mesh
    for mesh in (refined, lod.meshes_from_array(np.ones(6), block=2).fine_mesh):
        assert COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.ds(mesh)))) == 2
