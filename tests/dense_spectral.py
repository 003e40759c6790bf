"""Both spectral methods in dense NumPy, straight from docs/method.md."""

import numpy as np
import scipy.linalg


def slow_modes(K, W):
    """On the dofs that W weighs, with zeros elsewhere."""
    own = W.diagonal() > 0
    values, vectors = scipy.linalg.eigh(K[own][:, own], W[own][:, own])
    modes = np.zeros((len(K), np.count_nonzero(values < 3)))
    modes[own] = vectors[:, values < 3]
    return modes


def galerkin(K, basis, start, load):
    basis = basis[:, basis.any(axis=0)]
    basis = scipy.linalg.orth(basis / np.linalg.norm(basis, axis=0), 1e-13)
    return start + basis @ np.linalg.solve(basis.T @ K @ basis, basis.T @ (load - K @ start))


def on_a_coarse_mesh(dense, layers):
    """The solution and the dimension, for a `DenseLod`."""
    cells, d = range(len(dense.coarse)), dense.dim
    in_a_box = {2: 1, 3: 2, 4: 6 if d == 3 else 1, 8: 1}[dense.coarse.shape[1]]
    Ks = [dense.assemble(dense.stiffnesses, dense.parents == T) for T in cells]
    Ls = [dense.assemble(dense.masses, dense.f * (dense.parents == T)).sum(axis=1) for T in cells]
    Cs = []
    for T in cells:
        H = (in_a_box * dense.volumes[dense.parents == T].sum()) ** (1 / d)
        W = dense.assemble(dense.masses, dense.A * (dense.parents == T)) / H**2
        Cs.append((W @ slow_modes(Ks[T], W)).T)
    B = sum(Ks) + sum(10 * C.T @ C for C in Cs)

    hats = dense.hats[:, dense.free] * ~dense.fixed[:, None]
    start = lifting = np.where(dense.fixed, dense.g, dense.hats @ (dense.g * dense.fixed)[dense.dof_at])
    corrected, units, patches = hats.copy(), [], [dense.patch(T, layers) for T in cells]
    for T in cells:
        dofs = ~dense.fixed
        dofs[dense.fine[~patches[T][dense.parents]]] = False
        response = np.zeros_like(B)
        response[np.ix_(dofs, dofs)] = np.linalg.inv(B[dofs][:, dofs])
        units.append(e := response @ (10 * Cs[T].T))
        corrected = corrected - response @ Ks[T] @ hats - e @ Cs[T] @ hats
        start = start + response @ (Ls[T] - Ks[T] @ lifting) - e @ Cs[T] @ lifting
    is_kept = [len({patches[T].tobytes() for T in cells if z in dense.coarse[T]}) > 1 for z in dense.free]
    basis = np.hstack([corrected[:, is_kept], *units])
    return galerkin(sum(Ks), basis, start, sum(Ls)), basis.shape[1]


def on_one_mesh(Ks, Ls, fixed, g, widths, dim, layers):
    """The solution and the basis, from each subdomain's matrix and load. Neighbours are those that touch."""
    holds = np.array([K.diagonal() > 0 for K in Ks])
    Ws = [np.diag(K.diagonal()) / (2 * dim * r**2) for K, r in zip(Ks, widths)]
    modes = [slow_modes(K, W) for K, W in zip(Ks, Ws)]
    Cs = [(W @ psi).T for W, psi in zip(Ws, modes)]
    Bs = [K + 4 * C.T @ C for K, C in zip(Ks, Cs)]
    shares = [K.diagonal() / sum(Ks).diagonal() * ~fixed for K in Ks]

    seeds = np.hstack([D[:, None] * psi for D, psi in zip(shares, modes)])
    homes = np.repeat(np.arange(len(Ks)), [len(C) for C in Cs])
    extensions = [np.zeros(len(g)) for _ in Ks]
    for K, own, extension in zip(Ks, holds, extensions):
        if (own & fixed).any():
            extension[own & fixed], free = g[own & fixed], own & ~fixed
            extension[free] = np.linalg.solve(K[free][:, free], -K[free] @ extension)
    lifting = g * fixed + sum(D * extension for D, extension in zip(shares, extensions))

    basis, start = seeds.copy(), lifting.copy()
    patches = np.linalg.matrix_power(1.0 * holds @ holds.T, layers) > 0
    for T, C in enumerate(Cs):
        dofs = ~fixed & ~holds[~patches[T]].any(axis=0)
        B = sum(Bs)[dofs][:, dofs]
        targets = np.eye(len(homes))[homes == T]
        basis[dofs] -= np.linalg.solve(B, (Bs[T] @ seeds - 4 * C.T @ targets)[dofs])
        start[dofs] += np.linalg.solve(B, (Ls[T] - Bs[T] @ lifting + 4 * C.T @ C @ extensions[T])[dofs])
    return galerkin(sum(Ks), basis, start, sum(Ls)), basis
