"""The mesh of a dry run: its triangles in a plane, and in space those on the bodies."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb

from geometry.drawing.rays import Camera
from geometry.mesh.mesh import Mesh
from geometry.shapes.curved_surface import SIDES, unit
from qnm_fem.problem.resonator import Resonator
from studies.plots.resonator import material_colors, material_patches
from studies.plots.style import figure, label

_ALONG = np.arange(5)[:, None] / 5
_RIM = np.vstack([(1 - _ALONG) * np.eye(3)[i] + _ALONG * np.eye(3)[j] for i, j in SIDES])
"""Barycentric points around a curved triangle."""


def plot_mesh(path: Path, mesh: Mesh, resonator: Resonator, title: str = "") -> None:
    by_material, scene = material_colors(resonator), resonator.scene
    colors = np.array([to_rgb(by_material[x]) for x in resonator.materials])
    with figure(path, panel=(7.5, 7)) as (fig, axes):
        if mesh.dimension == 2:
            rims, faces = mesh.map_all(_RIM[:, 1:])[0], colors[mesh.regions]
            across = "r" if scene.is_axisymmetric else "x"
            axes.set(xlabel=f"{across} ({resonator.length_unit})", ylabel=f"z ({resonator.length_unit})")
            axes.set_title(f"{len(mesh.cells):,} cells, without the PML")
        else:
            rims, faces = _on_bodies(mesh, len(scene.shapes), colors, Camera(scene.bounds, 1))
            axes.set_axis_off()
            axes.set_title(
                "The cells' faces on the bodies" + ", up to their mirror planes" * bool(mesh.domain.mirrors)
            )
        axes.add_collection(PolyCollection(list(rims), facecolors=faces, edgecolors="0.2", linewidths=0.3))
        axes.autoscale_view()
        axes.set_aspect("equal")
        fig.legend(handles=material_patches(resonator), loc="outside lower center", ncols=4)
        fig.suptitle(label(title))


def _on_bodies(mesh: Mesh, bodies: int, colors: np.ndarray, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """The rims as the camera sees them, from the back to the front, and their shaded colours."""
    cells, opposite = mesh.facets.cells, mesh.facets.opposite
    regions = np.where(cells < 0, -1, mesh.regions[cells])
    facet, side = np.nonzero((regions >= 0) & (regions < bodies) & (regions != regions[:, ::-1]))
    own, left_out = cells[facet, side], opposite[facet, side]
    rims = np.empty((len(own), len(_RIM), 3))
    for vertex in np.unique(left_out):
        local = np.insert(_RIM, vertex, 0, axis=1)[:, 1:]
        rims[left_out == vertex] = mesh.map_all(local, own[left_out == vertex])[0]
    seen = rims @ camera.axes.T
    a, b, c = seen[:, :: len(_ALONG)].swapaxes(0, 1)
    shade = 0.65 + 0.35 * np.abs(unit(np.cross(b - a, c - a))[:, 2:])
    order = np.argsort(-seen[..., 2].mean(axis=1))
    return seen[order, :, :2], (shade * colors[mesh.regions[own]])[order]
