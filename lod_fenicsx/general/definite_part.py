"""The symmetric, definite form P that the terms of any bilinear form give."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from ..fine.checks import has_negative_energy

# So much of a negative reaction is kept, with its sign turned. It holds a body that nothing else holds.
NEGATIVE_SHARE = 0.05
LEAST_STIFFENING, MOST_STIFFENING, GROWTH = 1e-7, 1e6, 8  # of springs, over a cell's largest diagonal entry


def gradient_part(a: ufl.Form) -> ufl.Form | None:
    """The symmetric part of the terms with a gradient of both the trial and the test function."""
    v, u = a.arguments()
    integrals = [
        integral.reconstruct(integrand=(term + ufl.replace(term, {u: v, v: u})) / 2)
        for integral, term in _terms(a, ufl.grad)
    ]
    return ufl.Form(integrals) if integrals else None


def reaction_part(a: ufl.Form) -> ufl.Form | None:
    """The terms without any derivative, made positive."""
    v, u = a.arguments()
    units = [ufl.as_vector(row) for row in np.eye(len(u)).tolist()] if u.ufl_shape else [ufl.as_ufl(1.0)]
    integrals = []
    for integral, term in _terms(a, lambda f: f):
        R = ufl.as_matrix([[ufl.replace(term, {v: i, u: j}) for j in units] for i in units])
        positive = _positive(ufl.sym(R), len(units))
        integrand = ufl.inner((positive if u.ufl_shape else positive[0, 0]) * u, v)
        metadata = {"quadrature_degree": estimate_total_polynomial_degree(term)} | integral.metadata()
        if extract_arguments(expand_derivatives(integrand)):
            integrals.append(integral.reconstruct(integrand=integrand, metadata=metadata))
    return ufl.Form(integrals) if integrals else None


def definite_part(a: ufl.Form) -> ufl.Form:
    """Convection is left out. The cells of a solid under pressure still need `stiffen`."""
    parts = [part for part in (gradient_part(a), reaction_part(a)) if part]
    if not parts:
        raise ValueError(
            "The form has neither diffusion nor reaction, so nothing definite can be derived from it. Pure "
            "convection needs a stabilisation with diffusion in every direction."
        )
    return sum(parts[1:], parts[0])


def stiffen(matrices: np.ndarray, block: int) -> None:
    """Add springs between the nodes of each symmetric element matrix, until no motion has negative energy.

    Matrices without a positive diagonal entry stay as they are.
    """
    nodes, largest = matrices.shape[1] // block, np.einsum("cii->ci", matrices).max(axis=1, initial=0)
    springs, scale = springs_between(nodes, block), nodes * largest
    cells = np.flatnonzero(has_negative_energy(matrices, scale) & (largest > 0) & np.isfinite(largest))
    share = LEAST_STIFFENING
    while len(cells) and share < MOST_STIFFENING:
        stiffer = matrices[cells] + (share * largest[cells])[:, None, None] * springs
        is_open = has_negative_energy(stiffer, scale[cells])
        # Twice as much keeps the weakest motion away from zero.
        matrices[cells[~is_open]] += (2 * share * largest[cells[~is_open]])[:, None, None] * springs
        cells, share = cells[is_open], GROWTH * share


def springs_between(nodes: int, block: int) -> np.ndarray:
    """An element matrix with unit eigenvalues, but for the constants."""
    return np.kron(np.eye(nodes) - 1 / nodes, np.eye(block))


def _terms(a: ufl.Form, kept: Callable[[Expr], Expr]) -> Iterator[tuple[ufl.Integral, Expr]]:
    """Of each integral, what has the same `kept` derivative of both functions."""
    mapping: dict[Expr, Expr] = {}
    for f in a.arguments():
        mapping |= {each: ufl.zero(each.ufl_shape) for each in (f, ufl.grad(f), ufl.grad(ufl.grad(f)))}
        mapping[kept(f)] = kept(f)
    for integral in expand_derivatives(a).integrals():
        term = ufl.replace(integral.integrand(), mapping)
        if len(extract_arguments(term)) == 2:
            yield integral, term


def _positive(S: Expr, size: int) -> Expr:
    """Nearly |S|, of which a negative one keeps only its share. A spring keeps its direction."""
    norm = reduce(ufl.max_value, [sum(abs(S[i, j]) for j in range(size)) for i in range(size)], 1e-300)
    return ufl.conditional(ufl.tr(S) < 0, NEGATIVE_SHARE, 1) * (S / norm) * S
