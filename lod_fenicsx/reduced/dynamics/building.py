"""What a model takes from its space: corrected inputs and outputs, matrices, and rough fine solves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...fine.assembler import in_parts
from ...fine.stiffness import Stiffness
from ...multiscale.bases import Request
from ...multiscale.method import Method
from ...multiscale.projection import projected
from ...multiscale.responses import Inputs, stack
from ...runtime.broken_rows import total
from ..terminals import InParts, Input, InputList, Output, OutputList
from .ansatz import Ansatz, Terminals
from .moving import MovingSource, snapshots
from .pencils import SparsePencil
from .system import StateSpace

ROUGH = 0.1  # The tolerance of a function that enriches the basis. Its square is the energy that is missed.
LEAST_SHARE = 1e-11  # of the terms that cancel in the energy of a constant
SOLVES = 24  # An estimate needs about so many.


def ansatz_and_system(
    method: Method, inputs: Sequence[Input | MovingSource], outputs: Sequence[Output]
) -> tuple[Ansatz, StateSpace]:
    """Two inputs follow the user's: the space's own Dirichlet values, and a run's offset."""
    entries: list[Input | InParts] = []
    for each in inputs:
        entries += snapshots(method.assembler, each) if isinstance(each, MovingSource) else [each]
    input_list, output_list = InputList(method, entries, "inputs"), OutputList(method, outputs)
    vectors, flows = output_list.read()
    functionals = stack(vectors)
    terminals = Terminals(
        input_list.read(method.problem.dirichlet.values()),
        functionals,
        Inputs(functionals, flows.data),
        output_list.prescribed(input_list)(),
    )
    terminals = _with_offset(method, terminals)
    is_load = np.append(~np.isin(np.arange(len(entries)), list(input_list.conditions)), [False, False])
    is_flow = np.isin(np.arange(output_list.count), list(output_list.flows))

    # Under a very weak reaction, a load's steady level is so far off that its round-off would swamp a run.
    has_ambient = method.stiffness.weak_share > LEAST_SHARE
    requests = [
        Request(method.responses(has_ambient=has_ambient), each)
        for each in (terminals.inputs, terminals.adjoints)
    ]
    responses, mass = method.complete(requests), method.setting.mass
    assert mass is not None
    with method.monitor.phase("model"):
        basis, (_, K, terms) = method.galerkin.basis, method.galerkin.energies
        ansatz = Ansatz(basis, mass.blocks, terminals, *responses)
        pencil = SparsePencil(method.mesh.comm, projected(basis, mass.blocks), K, terms)
        tau = 1 / mass.max_eigenvalue
        system = StateSpace.of(pencil, ansatz.couplings, ansatz.feedthrough, is_load, is_flow, tau)
        system = replace(system, E=system.E * is_flow[:, None])  # so that values need no rate of a weight
        system.diagonal_if_small()
        return ansatz, system


def fine_solve(method: Method, stiffness: Stiffness, loads: np.ndarray) -> np.ndarray:
    """Rough responses to rows of broken loads. The space may have been updated since it had the stiffness."""
    return method.fine.solve(stiffness, loads, None, ROUGH, expected=SOLVES)[0]


def _with_offset(method: Method, terminals: Terminals) -> Terminals:
    """Taking a constant 1 out of u lowers its Dirichlet values by 1, and the outputs must add it again."""
    mesh, (loads, data), (outputs, key) = method.mesh, terminals.inputs, terminals.prescribed.shape
    of_one = np.zeros(outputs)
    for _, (keys, rows) in terminals.functionals.items():
        of_one[keys] += rows.sum(axis=1)
    if mesh.block == 1 and not method.stiffness.reacts:
        lowered = stack({key: in_parts(mesh, -1.0 * method.stiffness.fixed)})
        data = total([data, lowered])
    prescribed = np.column_stack([terminals.prescribed, mesh.comm.allreduce(of_one)])
    return terminals._replace(inputs=Inputs(loads, data), prescribed=prescribed)
