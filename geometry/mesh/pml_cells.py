"""Grow layers of cells outward from a mesh. With complex depths they are its PML."""

import numpy as np

from geometry.arrays import ComplexArray
from geometry.mesh.mesh import Mesh
from geometry.simplex.reference_cell import lattice, node_numbers


def extrude(mesh: Mesh, depths: ComplexArray) -> Mesh:
    """The cells of `mesh`, then layers whose far sides lie at x + depth · outward(x), innermost first."""
    if len(depths) == 0:
        return mesh
    d, degree = mesh.dimension, mesh.degree
    vertices, cells, opposite = (part[mesh.outer] for part in mesh.facets)
    cells, opposite = cells[:, 0], opposite[:, 0]
    surface, local = np.unique(vertices, return_inverse=True)
    local = local.reshape(vertices.shape) + len(mesh.vertices)
    rings = [vertices, *(local + layer * len(surface) for layer in range(len(depths)))]
    weights = lattice(d, degree)

    # A prism splits into d simplices. Rising vertex numbers make neighbours choose the same diagonals.
    pieces = []
    for k in range(d):
        on_facet = np.add.reduceat(weights, np.delete(np.arange(d + 1), d - k), axis=1)
        in_cell = np.array([node_numbers(np.insert(on_facet, i, 0, axis=1), degree) for i in range(d + 1)])
        base = mesh.nodes[cells[:, None], in_cell[opposite]]
        height = weights[:, d - k :].sum(axis=1) / degree
        pieces.append((base, mesh.domain.outward(base), height))

    all_cells, all_nodes = [mesh.cells], [mesh.nodes]
    for layer, (near, far) in enumerate(zip([0, *depths], depths, strict=False)):
        for k, (base, outward, height) in enumerate(pieces):
            all_cells.append(np.hstack([rings[layer][:, : d - k], rings[layer + 1][:, d - k - 1 :]]))
            all_nodes.append(base + (near + (far - near) * height)[:, None] * outward)
    regions = np.concatenate([mesh.regions, np.tile(mesh.regions[cells], d * len(depths))])
    return Mesh(np.vstack(all_cells), np.concatenate(all_nodes), regions, degree, mesh.domain)
