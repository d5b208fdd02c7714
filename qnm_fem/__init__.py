"""Quasinormal modes by finite elements: shapes, materials, resonators, solvers and exact sphere modes."""

from typing import TYPE_CHECKING

from qnm_fem._lazy import on_first_use
from qnm_fem._name_clashes import check_package_names

if TYPE_CHECKING:
    from geometry import (
        Box,
        Brep,
        Capsule,
        Circle,
        CircularArray,
        Clip,
        Concentric,
        Cone,
        Cylinder,
        Displaced,
        Dumbbell,
        Ellipse,
        Ellipsoid,
        Gds,
        Grid,
        Hexagonal,
        InputError,
        Lattice,
        MeshError,
        MeshRegion,
        Placed,
        Polygon,
        Prism,
        QnmError,
        Rectangle,
        Revolved,
        Ring,
        Rotation,
        Row,
        Shape,
        Shift,
        SolverError,
        Sphere,
        Spheroid,
        Step,
        Stl,
        Torus,
    )
    from qnm_fem.bands.find import find_bands
    from qnm_fem.bands.result import Bands
    from qnm_fem.diffraction.spectrum import LatticeSpectrum, lattice_spectrum
    from qnm_fem.driven.plane_wave import PlaneWave
    from qnm_fem.driven.spectrum import Spectrum, direct_spectrum
    from qnm_fem.eigen.find import estimate_size, find_modes
    from qnm_fem.eigen.pencil import Pencil, assemble_pencils
    from qnm_fem.emission.compute import radiation_of
    from qnm_fem.emission.result import Radiation
    from qnm_fem.fields.multipoles import far_field, multipole_content, order_content
    from qnm_fem.material_errors.sensitivity import IndexSensitivity, index_sensitivity
    from qnm_fem.materials.builtin import GOLD, SILICON, SILVER
    from qnm_fem.materials.gyrotropy import Ferrite, Magnetoplasma
    from qnm_fem.materials.measured.fit import Fit, fit_file, material_from_file
    from qnm_fem.materials.model import AIR, PEC, Material, Pole
    from qnm_fem.materials.phonons import Phonon
    from qnm_fem.materials.sellmeier import Sellmeier
    from qnm_fem.modes.mode import Mode, ModeSet
    from qnm_fem.problem.body import Body
    from qnm_fem.problem.layers import Background, Layer, Stack
    from qnm_fem.problem.request import Numerics, Request
    from qnm_fem.problem.resonator import Resonator
    from qnm_fem.pulses.pulse import Pulse
    from qnm_fem.pulses.response import PulseResponse, pulse_response
    from qnm_fem.sphere.exact_modes import sphere_modes, wire_modes

__all__ = [
    "AIR",
    "GOLD",
    "PEC",
    "SILICON",
    "SILVER",
    "Background",
    "Bands",
    "Body",
    "Box",
    "Capsule",
    "CircularArray",
    "Clip",
    "Concentric",
    "Grid",
    "Hexagonal",
    "IndexSensitivity",
    "Lattice",
    "LatticeSpectrum",
    "Placed",
    "Pulse",
    "PulseResponse",
    "Ring",
    "Rotation",
    "Row",
    "Shift",
    "Stack",
    "Brep",
    "Gds",
    "Stl",
    "Circle",
    "Ellipse",
    "Polygon",
    "Rectangle",
    "Cone",
    "Cylinder",
    "Displaced",
    "Dumbbell",
    "Ellipsoid",
    "Ferrite",
    "Fit",
    "InputError",
    "Layer",
    "Magnetoplasma",
    "Material",
    "MeshError",
    "MeshRegion",
    "Mode",
    "ModeSet",
    "Numerics",
    "Pencil",
    "PlaneWave",
    "Phonon",
    "Pole",
    "Sellmeier",
    "Prism",
    "QnmError",
    "Radiation",
    "Request",
    "Resonator",
    "Revolved",
    "Shape",
    "SolverError",
    "Spectrum",
    "Sphere",
    "Spheroid",
    "Step",
    "Torus",
    "assemble_pencils",
    "direct_spectrum",
    "index_sensitivity",
    "lattice_spectrum",
    "estimate_size",
    "far_field",
    "find_bands",
    "find_modes",
    "fit_file",
    "material_from_file",
    "multipole_content",
    "order_content",
    "radiation_of",
    "pulse_response",
    "sphere_modes",
    "wire_modes",
]
__getattr__ = on_first_use(__name__)
check_package_names()
