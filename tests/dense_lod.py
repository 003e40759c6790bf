"""The method in dense NumPy, straight from its definition, with its own assembly."""

import basix
import numpy as np
import scipy.linalg

SLACK = 1e-9


def global_cells(mesh):
    """The points and the cells of a whole mesh, on every rank."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = np.concatenate(mesh.comm.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]))
    points, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return points, cells.reshape(corners.shape[:2])


class DenseLod:
    """−div(A ∇u) = f for cellwise A and f, with u = g where `is_fixed`. All are functions of x."""

    def __init__(self, coarse_mesh, fine_mesh, A, f, g, is_fixed):
        kind, self.dim = fine_mesh.basix_cell(), fine_mesh.topology.dim
        self.element = basix.create_element(basix.ElementFamily.P, kind, 1)
        self.vertices = basix.geometry(kind)
        self.nodes, self.coarse = global_cells(coarse_mesh)
        self.x, self.fine = global_cells(fine_mesh)
        self.centroids = self.x[self.fine].mean(axis=1)
        self.A, self.g, self.fixed = A(self.centroids.T), g(self.x.T), is_fixed(self.x.T)

        points, weights = basix.make_quadrature(kind, 4)
        values, *slopes = self.element.tabulate(1, points)[..., 0]
        J = np.einsum("eia,bqi->eqab", self.x[self.fine, : self.dim], slopes)
        measure = np.abs(np.linalg.det(J)) * weights
        gradients = np.einsum("eqba,bqi->eqia", np.linalg.inv(J), slopes)
        self.stiffnesses = np.einsum("e,eq,eqia,eqja->eij", self.A, measure, gradients, gradients)
        self.masses = np.einsum("eq,qi,qj->eij", measure, values, values)
        self.f, self.volumes = f(self.centroids.T), measure.sum(axis=1)

        self.parents = np.empty(len(self.fine), int)
        self.hats = np.zeros((len(self.x), len(self.nodes)))
        self.middles = np.empty((len(self.fine), self.dim))  # in the parent's reference coordinates
        for T, nodes in enumerate(self.coarse):
            reference = self.pull_back(nodes)
            hats = self.element.tabulate(0, reference)[0, :, :, 0]
            misfit = np.abs(hats @ self.nodes[nodes] - self.x).max(axis=1)
            inside = (hats > -SLACK).all(axis=1) & (misfit < SLACK)
            self.hats[np.ix_(inside, nodes)] = np.where(hats > SLACK, hats, 0)[inside]
            children = inside[self.fine].all(axis=1)
            self.parents[children], self.middles[children] = T, reference[self.fine[children]].mean(axis=1)
        self.dof_at = self.hats.argmax(axis=0)
        self.free = np.flatnonzero(~self.fixed[self.dof_at])

        holds = np.zeros((len(self.fine), len(self.x)))
        np.put_along_axis(holds, self.fine, 1, axis=1)
        self.share_facet = holds @ holds.T == len(basix.topology(kind)[self.dim - 1][0])

    def pull_back(self, nodes):
        """The reference coordinates of all dofs by Newton's method. They are right inside the coarse cell."""
        corners = self.nodes[nodes, : self.dim]
        reference = np.full((len(self.x), self.dim), 0.5)
        for _ in range(7):
            reference = reference.clip(0, 1)
            position, *tangents = self.element.tabulate(1, reference)[..., 0] @ corners
            miss = self.x[:, : self.dim] - position
            reference += np.linalg.solve(np.stack(tangents, axis=2), miss[..., None])[..., 0]
        return reference

    def assemble(self, matrices, weights=1.0):
        matrix = np.zeros((len(self.x),) * 2)
        places = self.fine[:, :, None], self.fine[:, None]
        np.add.at(matrix, places, matrices * np.reshape(weights, (-1, 1, 1)))
        return matrix

    def around(self, z):
        """Which fine cells lie in U(z)."""
        return (self.coarse[self.parents] == z).any(axis=1)

    def touching(self, z):
        return (self.fine == self.dof_at[z]).any(axis=1)

    def projection(self, z, weights):
        seen = np.unique(self.coarse[self.parents[weights > 0]])
        moments = self.hats[:, seen].T @ self.assemble(self.masses, weights)
        return np.linalg.solve(moments @ self.hats[:, seen], moments)[seen == z][0]

    def best_set(self, z, starts, may_step, weights):
        """The weights on the cells that the best of the starts reaches by allowed steps inside U(z)."""
        steps = self.share_facet & may_step & self.around(z)
        sets = []
        for start in sorted(np.flatnonzero(starts), key=lambda e: tuple(self.centroids[e].round(9))):
            reached = np.arange(len(self.fine)) == start
            while (new := steps[reached].any(axis=0) & ~reached).any():
                reached |= new
            sets.append(reached * weights)
        largest = max(w @ self.volumes for w in sets)
        return next(w for w in sets if w @ self.volumes >= (1 - SLACK) * largest)

    def geometric(self, z, delta, threshold=None):
        high = (1 - SLACK) * (threshold or np.sqrt(self.A.min() * self.A.max())) <= self.A
        if (starts := high & self.touching(z)).any():
            return self.projection(z, self.best_set(z, starts, high, 1.0))
        corner = self.vertices[(self.coarse[self.parents] == z).argmax(axis=1)]
        stretched = corner + (self.middles - corner) / delta
        in_shrunk = (self.element.tabulate(0, stretched)[0, :, :, 0] > -SLACK).all(axis=1)
        return self.projection(z, 1.0 * (self.around(z) & in_shrunk | self.touching(z)))

    def node_variable(self, z, name):
        A, around = self.A, self.around(z)
        match name:
            case "scott-zhang" | "weighted":
                return self.projection(z, around * (A if name == "weighted" else 1.0))
            case "geometric" | "geometric-full":
                return self.geometric(z, 1 / 4 if name == "geometric" else 1)
            case "quasi-monotone":
                starts = self.touching(z) & ((1 - SLACK) * A[self.touching(z)].max() <= A)
                return self.projection(z, self.best_set(z, starts, (1 + SLACK) * A[:, None] >= A, A))
            case "nodal":
                return 1.0 * (np.arange(len(self.x)) == self.dof_at[z])
            case "averaged":
                cells = np.unique(self.parents[around])
                return np.mean([self.projection(z, 1.0 * (self.parents == T)) for T in cells], axis=0)
            case "clement":
                moments = self.assemble(self.masses) @ self.hats[:, z]
                return moments / moments.sum()

    def patch(self, T, layers):
        """Which coarse cells lie in U_k(T)."""
        cells = np.arange(len(self.coarse)) == T
        for _ in range(layers):
            cells = np.isin(self.coarse, self.coarse[cells]).any(axis=1)
        return cells

    def fine_scales(self, C, patch):
        """An orthonormal basis of the functions on a patch whose node variables vanish."""
        dofs = ~self.fixed
        dofs[self.fine[~patch[self.parents]]] = False
        norms = np.linalg.norm(C[:, dofs], axis=1)
        kept = norms >= 1e-10 * np.linalg.norm(C, axis=1)
        if not kept.any():
            return np.eye(len(dofs))[:, dofs]
        kernel = scipy.linalg.null_space(C[kept][:, dofs] / norms[kept, None], rcond=1e-10)
        return np.eye(len(dofs))[:, dofs] @ kernel

    def solve(self, node_variable, layers, rhs_correction=True, petrov_galerkin=False):
        """The solution at the points `x`. `node_variable(z)` is a row of C."""
        C = np.array([node_variable(z) for z in self.free]).reshape(-1, len(self.x))
        K, hats = self.assemble(self.stiffnesses), self.hats[:, self.free] * ~self.fixed[:, None]
        lifting = np.where(self.fixed, self.g, self.hats @ (self.g * self.fixed)[self.dof_at])
        basis, u, load = hats.copy(), lifting.copy(), np.zeros(len(self.x))
        for T in range(len(self.coarse)):
            K_T = self.assemble(self.stiffnesses, self.parents == T)
            L_T = self.assemble(self.masses, self.f * (self.parents == T)).sum(axis=1)
            W = self.fine_scales(C, self.patch(T, layers))
            response = W @ np.linalg.solve(W.T @ K @ W, W.T)
            basis -= response @ (K_T @ hats)
            u += response @ (rhs_correction * L_T - K_T @ lifting)
            load += L_T

        test = hats if petrov_galerkin else basis
        matrix, rhs = test.T @ K @ basis, test.T @ (load - K @ u)
        if self.fixed.any():
            return u + basis @ np.linalg.solve(matrix, rhs)
        u += basis[:, 1:] @ np.linalg.solve(matrix[1:, 1:], rhs[1:])  # The basis sums to 1.
        return u - self.assemble(self.masses).sum(axis=0) @ u / self.volumes.sum()
