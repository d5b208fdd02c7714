"""A domain relates its meshes to space, and names their boundaries."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from geometry import Sphere
from geometry.mesh.facet_quadrature import facet_rule
from geometry.mesh.pml_cells import extrude
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.boundaries import AXIS, MIRRORS, OUTER
from geometry.scene.capsule import Capsule
from geometry.scene.scene import Scene

CENTER = (3.0, -2.0, 5.0)
HALF_PLANE = Capsule(CENTER, 4.0, meshed_in="meridian")
QUARTER = Capsule(CENTER, 4.0, mirrors=(0, 2))


@pytest.fixture(scope="module", params=[HALF_PLANE, QUARTER], ids=["meridian", "space"])
def mesh(request):
    sizes = (np.inf, np.inf)
    return mesh_scene(
        Scene((Sphere(2, center=CENTER),)), request.param, Sizing(sizes, sizes, 0.6, 0.7, 0.8, 4)
    )


@pytest.mark.parametrize("depths", [[], [1.0, 3.0]])
def test_each_boundary_lies_where_its_name_says(mesh, depths):
    whole = extrude(mesh, np.array(depths))
    offsets = whole.domain.coordinates.to_space(whole.vertices[whole.facets.vertices]) - CENTER
    normal_to = {AXIS: [0, 1]} if mesh.domain == HALF_PLANE else {MIRRORS[0]: [0], MIRRORS[2]: [2]}
    assert set(whole.boundaries) == {OUTER, *normal_to}
    assert np.linalg.norm(offsets[whole.boundary(OUTER)], axis=-1) == approx(4 + max(depths, default=0))
    for name, axes in normal_to.items():
        assert np.abs(offsets[whole.boundary(name)][..., axes]).max() < 1e-12
    assert (sum(whole.boundaries.values()) == (whole.facets.cells[:, 1] < 0)).all()


def test_a_sphere_has_its_area_and_curvature_in_either_coordinates(mesh):
    surface = facet_rule(mesh, 1, [0, 1], 8, False).surface
    copies = 2 * np.pi if mesh.domain == HALF_PLANE else 4
    assert copies * surface.weights.sum() == approx(16 * np.pi, rel=1e-4)
    assert surface.normals == approx((surface.points - CENTER) / 2, abs=1e-2)
    assert np.average(surface.gaussian_curvature, weights=surface.weights) == approx(1 / 4, rel=1e-2)


def test_a_ring_in_space_is_one_point_of_the_meridian():
    phi = np.arange(5.0)
    ring = CENTER + np.stack([1.5 * np.cos(phi), 1.5 * np.sin(phi), 1 + 0 * phi], axis=1)
    assert HALF_PLANE.coordinates.from_space(ring) == approx(np.tile([1.5, 6.0], (5, 1)))


def test_a_mesh_refuses_a_domain_in_other_coordinates(mesh):
    with pytest.raises(ValueError, match="do not fit"):
        replace(mesh, domain=QUARTER if mesh.domain == HALF_PLANE else HALF_PLANE)


def test_unknown_names_are_refused_with_the_known_ones(mesh):
    with pytest.raises(KeyError, match="mirror y.*It has: outer"):
        mesh.boundary(MIRRORS[1])
    with pytest.raises(ValueError, match="space, meridian"):
        replace(mesh.domain, meshed_in="globe")
