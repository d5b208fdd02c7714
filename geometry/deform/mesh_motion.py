"""Move the nodes of a mesh with the interfaces of its scene.

Curved faces carry their nodes. Nodes slide along faces that are normal to an axis: layers, mirrors, the
walls of a box. The outer boundary stays where it is, but that layers take their ends up and down with them.
The walls of a lattice's cell stay flat, and follow the lattice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, RealArray
from geometry.deform.harmonic_extension import Extension, shared_nodes, strains
from geometry.deform.moving_faces import Change, Face, body_faces, facet_nodes
from geometry.errors import InputError
from geometry.mesh.mesh import Mesh
from geometry.mesh.ties import on_walls
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell
from geometry.simplex.reference_cell import determinant

OTHER_METHODS = 'Use "first-order" or "second-order" for a small change, or else "full-wave".'

# All are choices.
_EXACT = 1e-9
"""Lengths that differ by less, over the scene's size, are equal: above rounding, and below any feature."""
_STIFFENINGS = 4
"""How often the cells that strain most are stiffened. Each time costs a factorisation."""
_STRAIN_FLOOR, _STRAIN_POWER = 0.15, 0.7
"""Stiffness grows by (floor + strain / greatest strain)^power. Both damp it, so that no cell goes limp."""
_MAX_STEPS = 40
"""Of Newton's method for the place where faces meet."""
_SETTLED, _TORN = 1e-4, 1e3
"""Over the exact length: the gap at which it stops, and the gap above which the faces no longer meet."""
_DAMPING, _PARALLEL = 1e-9, 1e-4
"""Where faces are nearly parallel, or fix no direction at all, these keep a node from sliding far."""
_NO_STRAIN, _CRUSHED = 1e-20, 1e-100
"""Floors for the squares of a strain and of a stretch, which are divided by."""


class _Hold(NamedTuple):
    """What a face asks of its nodes."""

    face: Face
    level: BoolArray
    """The components (nodes, d) that a flat part of it fixes."""
    curved: BoolArray
    """The nodes that it carries."""


class Motion:
    """The motions of one mesh towards scenes like the `samples`, as a smooth function of the new scene."""

    def __init__(
        self,
        mesh: Mesh,
        scene: Scene,
        samples: Sequence[Change],
        names: Sequence[str],
        still: Sequence[int] = (),
    ) -> None:
        """`mesh` must not be graded yet. `names` are those of the bodies.

        The cells `still` stay where they are, but for any nodes that a face carries.
        """
        self.mesh, self.scene, self.names = mesh, scene, names
        self.numbers = shared_nodes(mesh)
        self.points = np.empty((self.numbers.max() + 1, mesh.dimension))
        self.points[self.numbers] = mesh.nodes
        self._exact = _EXACT * scene.size
        self._frame = self._framed()
        faces = body_faces(mesh, self.numbers, scene, by_normals=not isinstance(samples[0], Scene))
        self._holds = [self._hold(face, samples) for face in faces]
        self._level, self._fixed = self._frame.copy(), self._frame.copy()
        for face, level, curved in self._holds:
            self._level[face.nodes] |= level
            self._fixed[face.nodes] |= level | curved[:, None]
        self._fixed[self.numbers[list(still)]] = True
        self._disputed = np.any([self._claims(sample)[1] for sample in samples], axis=0)
        self._spreads: dict[int, Extension] = {}

        corners = mesh.vertices[mesh.cells]
        self._stiffness = np.abs(determinant(corners[:, 1:] - corners[:, :1])) ** (-1 / mesh.dimension)
        given = [(self._on_faces(sample), sample) for sample in samples]
        # Stiffening the cells that strain most evens the strain out, and so the mesh reaches farther.
        for _ in range(_STIFFENINGS):
            extend = Extension(mesh, self.numbers, self._fixed, self._stiffness)
            gradients = (strains(mesh, self._extended(extend, *x)) for x in given)
            squares = [(x**2).sum(axis=(2, 3)).mean(axis=1) for x in gradients]
            shares = [x / max(x.max(), _NO_STRAIN) for x in squares]
            strain = np.sqrt(np.max(shares, axis=0))
            self._stiffness = self._stiffness * (_STRAIN_FLOOR + strain) ** _STRAIN_POWER
        self._extend = Extension(mesh, self.numbers, self._fixed, self._stiffness)

    def __call__(self, change: Change) -> RealArray:
        """How far each node moves, shape (cells, nodes, dimension)."""
        return self._extended(self._extend, self._on_faces(change), change)

    def _extended(self, extend: Extension, values: RealArray, change: Change) -> RealArray:
        stretch = self._stretch(change)
        return np.asarray(extend(values - stretch) + stretch)[self.numbers]

    def _stretch(self, change: Change) -> RealArray | float:
        """The uniform strain that takes the cell to that of a new lattice. The rest is periodic."""
        cell = self.mesh.domain
        if not (isinstance(cell, UnitCell) and isinstance(change, Scene) and change.lattice):
            return 0.0
        ways = cell.coordinates.vectors_from_space(change.lattice.edges - cell.grid.edges)
        return np.asarray(cell.fractions(self.points) @ ways)

    def distortions(self, motion: RealArray) -> RealArray:
        """The largest factor by which each cell is stretched or squeezed. Infinite where it is inverted."""
        gradients = np.eye(self.mesh.dimension) + strains(self.mesh, motion)
        squares = np.maximum(np.linalg.eigvalsh(gradients.swapaxes(-1, -2) @ gradients), _CRUSHED)
        factors = np.sqrt(np.maximum(squares[..., -1], 1 / squares[..., 0]))
        return np.where(determinant(gradients) > 0, factors, np.inf).max(axis=1)

    def misfit(self, change: Change, motion: RealArray) -> float:
        """How far the moved facets lie from the new surfaces on average, over the size of the worst body."""
        mesh, worst = self.mesh, 0.0
        moved = Mesh(mesh.cells, mesh.nodes + motion, mesh.regions, mesh.degree, mesh.domain)
        for face, *_ in self._holds:
            spots = face.between_nodes()
            gaps = face.gap(change, spots, moved.map_each(spots.cells, spots.local)[0])[0]
            worst = max(worst, np.abs(gaps).mean() / min(self.scene.shapes[face.body].half_size))
        return worst

    def _framed(self) -> BoolArray:
        """The components that the outer boundary, the mirrors and the layers fix."""
        mesh, fixed = self.mesh, np.zeros(self.points.shape, dtype=bool)
        _, cells, opposite = mesh.facets
        nodes = self.numbers[cells[:, :1], facet_nodes(mesh, opposite[:, 0])]
        fixed[nodes[mesh.outer]] = True
        for side in mesh.domain.flat_sides:
            fixed[nodes[mesh.boundary(side.name)], side.axis] = True
        if isinstance(cell := mesh.domain, UnitCell):
            walls = on_walls(cell, mesh.vertices, mesh.facets.vertices).any(axis=1)
            for edge, facets in zip(cell.tied_edges, walls, strict=True):
                normal = cell.coordinates.vectors_from_space(cell.grid.across[edge])
                fixed[nodes[facets]] |= np.abs(normal) > _EXACT * np.abs(normal).max()
        parted = (cells[:, 1] >= 0) & (np.ptp(mesh.regions[cells], axis=1) > 0)
        parted &= mesh.regions[cells].max(axis=1) >= len(self.scene.shapes)
        for height in self.scene.interfaces:
            flat = np.abs(self.points[nodes, -1] - height).max(axis=1) <= self._exact
            fixed[nodes[parted & flat], -1] = True
        return fixed

    def _hold(self, face: Face, samples: Sequence[Change]) -> _Hold:
        places = [face.points, *(face.motion(sample)[0] for sample in samples)]
        flat = np.all([np.ptp(x[face.facets], axis=1) <= self._exact for x in places], axis=0)
        level, curved = np.zeros(face.points.shape, dtype=bool), np.zeros(len(face.nodes), dtype=bool)
        for axis, facets in enumerate(flat.T):
            level[face.facets[facets], axis] = True
        curved[face.facets[~flat.any(axis=1)]] = True
        return _Hold(face, level, curved)

    def _frame_motion(self, change: Change) -> RealArray:
        values, domain = np.zeros(self.points.shape), self.mesh.domain
        if isinstance(change, Scene) and change.interfaces != self.scene.interfaces:
            below = domain.half_length + (domain.radius if self.scene.lattice else 0.0)
            heights = [domain.center[2] - below, *self.scene.interfaces[::-1]]
            rises = [0, *np.subtract(change.interfaces, self.scene.interfaces)[::-1]]
            values[:, -1] = np.interp(self.points[:, -1], heights, rises)
        return np.where(self._frame, values + self._stretch(change), 0)

    def _claims(self, change: Change) -> tuple[RealArray, BoolArray, list[tuple[RealArray, BoolArray]]]:
        """The motion that the faces ask for, the nodes at which they disagree, and each face's own motion."""
        frame = self._frame_motion(change)
        own = [hold.face.motion(change) for hold in self._holds]
        values, level = frame.copy(), self._frame.copy()
        for (face, flat, _), (motion, _) in zip(self._holds, own, strict=True):
            differs = np.abs(motion - values[face.nodes]) > self._exact
            if differs[flat & level[face.nodes]].any():
                raise self._torn(face)
            values[face.nodes] = np.where(flat, motion, values[face.nodes])
            level[face.nodes] |= flat
        for seams_only in (False, True):
            for (face, _, curved), (motion, seams) in zip(self._holds, own, strict=True):
                wins = (curved & seams if seams_only else curved)[:, None] & ~level[face.nodes]
                values[face.nodes] = np.where(wins, motion, values[face.nodes])
        disputed = np.zeros(len(values), dtype=bool)
        for (face, _, curved), (motion, _) in zip(self._holds, own, strict=True):
            disputed[face.nodes] |= curved & (np.abs(motion - values[face.nodes]).max(axis=1) > self._exact)
        return values, disputed, own

    def _on_faces(self, change: Change) -> RealArray:
        """The motion of the fixed components."""
        values, _, own = self._claims(change)
        if not self._disputed.any():
            return values
        # Where faces meet, the nodes go to the new meeting place. Each face's other nodes slide after them.
        self._settle(change, values, self._disputed)
        sliding = np.zeros(len(values), dtype=bool)
        for index, ((face, _, curved), (motion, seams)) in enumerate(zip(self._holds, own, strict=True)):
            meets = self._disputed[face.nodes]
            if not (meets & curved).any():
                continue
            if index not in self._spreads:
                fixed = self._frame.copy()
                fixed[face.nodes[meets | seams]] = True
                self._spreads[index] = Extension(
                    self.mesh, self.numbers, fixed, np.ones(len(self.mesh.cells))
                )
            extra = np.zeros_like(values)
            extra[face.nodes[meets]] = (values[face.nodes] - motion)[meets]
            free = curved & ~meets & ~seams
            nodes = face.nodes[free]
            slid = motion[free] + self._spreads[index](extra)[nodes]
            values[nodes] = np.where(self._level[nodes], values[nodes], slid)
            sliding[nodes] = True
        self._settle(change, values, sliding)
        return values

    def _settle(self, change: Change, values: RealArray, which: BoolArray) -> None:
        """Move these nodes as little as puts them on all of their curved faces, by Newton's method."""
        d, nodes = self.mesh.dimension, np.flatnonzero(which)
        for _ in range(_MAX_STEPS):
            matrix, source = np.zeros((len(values), d, d)), np.zeros((len(values), d))
            worst = (0.0, 0)  # the widest gap, and its face
            for index, (face, _, curved) in enumerate(self._holds):
                if (part := curved & which[face.nodes]).any():
                    own = face.nodes[part]
                    gaps, normals = face.gap(change, face.spots.part(part), self.points[own] + values[own])
                    normals = np.where(self._level[own], 0, normals)
                    matrix[own] += normals[:, :, None] * normals[:, None]
                    source[own] += normals * gaps[:, None]
                    worst = max(worst, (np.abs(gaps).max(), index))
            if worst[0] <= _SETTLED * self._exact:
                return
            inverse = np.linalg.pinv(matrix[nodes] + _DAMPING * np.eye(d), _PARALLEL, hermitian=True)
            values[nodes] -= (inverse @ source[nodes, :, None])[..., 0]
        if not worst[0] <= _TORN * self._exact:
            raise self._torn(self._holds[worst[1]].face)

    def _torn(self, face: Face) -> InputError:
        return InputError(
            f'body "{self.names[face.body]}" parts from a surface that it touches, or cuts into it, and no '
            "moving mesh can follow that. To keep them in contact, move its center too. "
            'Or use "full-wave".'
        )
