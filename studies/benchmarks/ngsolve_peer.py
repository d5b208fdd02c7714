"""The benchmark's cases in NGSolve, as someone who knows the answer to 1% would solve them.

One factorisation at that guess, a few Arnoldi steps, curved cells of high order, a mesh and a PML tuned for
each order, and both threads. It neither estimates its error nor looks for other modes.
"""

from collections.abc import Callable, Mapping
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ
from netgen.meshing import MeshingParameters
from scipy import sparse
from scipy.sparse import linalg

from geometry import Box, Sphere
from qnm_fem import Material, Resonator
from studies.benchmarks.cases import Tuning


def _named(shape: Any, name: str, size: float) -> Any:
    pieces = shape.solids if len(shape.solids) else shape.faces
    pieces.name, pieces.maxh = name, size
    return shape


def _mesh(geometry: Any, tuning: Tuning) -> Any:
    parameters = MeshingParameters(maxh=tuning.outside, grading=0.7, curvaturesafety=1.0, segmentsperedge=0.5)
    mesh = ng.Mesh(geometry.GenerateMesh(parameters))
    if tuning.corner_layers:
        mesh.RefineHP(tuning.corner_layers, 0.2)
    mesh.Curve(tuning.order + 1)
    return mesh


def _eigenvalues(
    space: Any,
    terms: tuple[Callable[[Any], Any], Callable[[Any], Any]],
    media: Mapping[str, Material],
    wavenumber: float,
    guess: complex,
    count: int,
) -> list[complex]:
    """ω²ε(ω) is taken as linear in ω² about the guess. A Rayleigh quotient then restores its curvature."""
    curl, mass = terms

    def assembled(form: Any) -> Any:
        return ng.BilinearForm(form, symmetric=True, check_unused=False).Assemble().mat

    def weight(material: Material, energy: complex) -> complex:
        return (wavenumber * energy) ** 2 * material.permittivity(energy)

    def slope(material: Material) -> complex:
        return (weight(material, guess * 1.0001) - weight(material, guess * 0.9999)) / (4e-4 * guess**2)

    shifted = assembled(curl(None) + mass({name: -weight(x, guess) for name, x in media.items()}))
    slopes = assembled(mass({name: slope(x) for name, x in media.items()}))
    metals = {name: assembled(mass({name: 1.0})) for name, x in media.items() if x.poles}
    a, b = shifted.CreateColVector(), shifted.CreateColVector()

    def times(matrix: Any, x: Any) -> Any:
        a.FV().NumPy()[:] = x
        b.data = matrix * a
        return b.FV().NumPy().copy()

    free = np.array(list(space.FreeDofs()))
    if space.mesh.dim == 3:
        inverse = shifted.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        solve: Any = lambda x: times(inverse, x)  # noqa: E731
    else:
        values, columns, starts = shifted.CSR()
        whole = sparse.csr_matrix((values, columns, starts))[free][:, free].tocsc()
        factors = linalg.splu(whole, "MMD_AT_PLUS_A", 1e-5, options={"SymmetricMode": True})

        def solve(x: Any) -> Any:
            y = np.zeros_like(x)
            y[free] = factors.solve(x[free])
            return y

    step = linalg.LinearOperator((space.ndof,) * 2, lambda x: solve(times(slopes, x)), dtype=complex)
    start = step @ np.random.default_rng(0).standard_normal(space.ndof)
    inverses, vectors = linalg.eigs(step, count, v0=start, ncv=3 * count + 3, tol=1e-4)
    energies = []
    for value, u in zip(inverses, vectors.T, strict=True):
        square, norm = guess**2 + 1 / value, u @ times(slopes, u)
        linear = u @ times(shifted, u) / norm
        shares = {name: u @ times(matrix, u) / norm for name, matrix in metals.items()}
        for _ in range(4):
            rest = {
                name: weight(x, np.sqrt(square)) - weight(x, guess) - slope(x) * (square - guess**2)
                for name, x in media.items()
            }
            square = guess**2 + linear - sum(share * rest[name] for name, share in shares.items())
        energies.append(complex(np.sqrt(square)))
    return energies


def _constant(value: complex) -> Any:
    """A plain complex factor would hide from NGSolve which terms of a form are zero."""
    return ng.ParameterC(complex(value))


def _radial_stretch(dimension: int, start: float, stretch: Any) -> tuple[Any, Any]:
    """The stretched radius over the real one, and the projection on the radial direction."""
    x = ng.CF((ng.x, ng.y, ng.z)[:dimension])
    radius = ng.Norm(x)
    return (start + stretch * (radius - start)) / radius, ng.OuterProduct(x, x) / radius**2


def _form(space: Any, integrands: Mapping[str, Any], weights: Mapping[str, complex] | None) -> Any:
    names = integrands if weights is None else weights
    parts = [integrands[x] if weights is None else _constant(weights[x]) * integrands[x] for x in names]
    forms = [
        part.Compile() * ng.dx(name, bonus_intorder=2 * (space.mesh.dim == 2))
        for name, part in zip(names, parts, strict=True)
    ]
    return sum(forms[1:], forms[0])


def in_space(
    resonator: Resonator, guess: complex, parity: str | None, count: int, tuning: Tuning
) -> list[complex]:
    """One sphere or rounded cube in air: whole, or with a `parity` one octant of it."""
    (body,), scale = resonator.bodies.values(), resonator.scene.size
    solid, reach = occ.Sphere((0, 0, 0), 1), 1.0
    if isinstance(body.shape, Box):
        rounding, cube = body.shape.rounding / scale, occ.Box((-1, -1, -1), (1, 1, 1))
        solid, reach = cube.MakeFillet(cube.edges, rounding), 3**0.5 * (1 - rounding) + rounding
    start = reach + tuning.padding
    ball, outer = (occ.Sphere((0, 0, 0), radius) for radius in (start, start + tuning.thickness))
    outer.faces.name = "wall"
    parts = [solid, ball - solid, outer - ball]
    if parity:
        octant = occ.Box((0, 0, 0), (99, 99, 99))
        for word, axis in zip(parity.split(), (occ.X, occ.Y, occ.Z), strict=True):
            octant.faces.Min(axis).name = "wall" if word[1] == "-" else "mirror"
        parts = [part * octant for part in parts]
    sizes = {"body": tuning.inside, "air": tuning.outside, "pml": tuning.outside}
    named = [_named(part, *entry) for part, entry in zip(parts, sizes.items(), strict=True)]
    with ng.TaskManager():
        mesh = _mesh(occ.OCCGeometry(occ.Glue(named)), tuning)
        space = ng.HCurl(mesh, order=tuning.order, type1=True, complex=True, dirichlet="wall")
        u, v = space.TnT()
        alpha = _constant(tuning.stretch)
        ratio, radial = _radial_stretch(3, start, alpha)
        across = ng.Id(3) - radial
        curls = dict.fromkeys(sizes, ng.curl(u) * ng.curl(v))
        curls["pml"] = (alpha / ratio**2 * radial + across / alpha) * ng.curl(u) * ng.curl(v)
        masses = dict.fromkeys(sizes, u * v) | {"pml": (ratio**2 / alpha * radial + alpha * across) * u * v}
        air = resonator.background.material
        terms = (lambda w: _form(space, curls, w)), (lambda w: _form(space, masses, w))
        media = {"body": body.material, "air": air, "pml": air}
        return _eigenvalues(space, terms, media, resonator.wavenumber_per_ev * scale, guess, count)


def _section(resonator: Resonator, tuning: Tuning) -> tuple[Any, dict[str, Material], dict[str, Any]]:
    """The (r, z) mesh of a sphere or cylinder, each region's material, and its stretched r and Jacobian."""
    (body,), stack = resonator.bodies.values(), resonator.background
    scale, alpha = body.shape.half_size[0], _constant(tuning.stretch)

    def rectangle(width: float, low: float, high: float) -> Any:
        return occ.MoveTo(0, low).Rectangle(width, high - low).Face()

    low, high = body.shape.bounds[:, 2] / scale
    half = rectangle(99, -99, 99)
    solid = occ.Circle((0, 0), 1).Face() * half if isinstance(body.shape, Sphere) else rectangle(1, low, high)
    for vertex in solid.vertices:
        vertex.hpref = float(vertex.p.x > 0.5)
    if stack.is_uniform:
        start = (1 if isinstance(body.shape, Sphere) else np.hypot(1, high)) + tuning.padding
        inner, outer = (occ.Circle((0, 0), r).Face() for r in (start, start + tuning.thickness))
        outer.edges.name = "wall"
        faces = {"air": inner * half - solid, "pml": (outer - inner) * half}
        ratio, radial = _radial_stretch(2, start, alpha)
        stretches = {"pml": (ratio * ng.x, ratio * (ng.Id(2) - radial) + alpha * radial)}
        media = dict.fromkeys(faces, stack.material)
    else:
        # One layer on a metal, in which the field is gone after half the body's width.
        edge, top, bottom = 1 + tuning.padding, high + tuning.padding, stack.interfaces[-1] / scale
        width, heights = edge + tuning.thickness, [top + tuning.thickness, 0, bottom, bottom - 0.5]
        names, inner = ("air", "layer", "metal"), rectangle(edge, -99, top)
        slabs = [rectangle(width, b, a) for a, b in zip(heights, heights[1:], strict=False)]
        for slab in slabs:
            slab.edges.Max(occ.X).name = "wall"
        slabs[0].edges.Max(occ.Y).name = slabs[-1].edges.Min(occ.Y).name = "wall"
        faces = {name: slab * inner - solid for name, slab in zip(names, slabs, strict=True)}
        corner = occ.MoveTo(edge, top).Rectangle(99, 99).Face()
        faces |= {f"{name}_pml": slab - inner for name, slab in zip(names, slabs, strict=True)}
        faces["air_pml"] = occ.Glue([faces["air_pml"] - corner, faces["air_pml"] * corner])
        jacobian = ng.CF((ng.IfPos(ng.x - edge, alpha, 1), 0, 0, ng.IfPos(ng.y - top, alpha, 1)), dims=(2, 2))
        stretches = {
            f"{x}_pml": (ng.IfPos(ng.x - edge, edge + alpha * (ng.x - edge), ng.x), jacobian) for x in names
        }
        media = dict(zip(faces, stack.materials * 2, strict=True))
    named = [
        _named(solid, "body", tuning.inside),
        *(_named(x, name, tuning.outside) for name, x in faces.items()),
    ]
    return _mesh(occ.OCCGeometry(occ.Glue(named), dim=2), tuning), media | {"body": body.material}, stretches


def in_plane(
    resonator: Resonator, guess: complex, m: int, parity: str | None, tuning: Tuning
) -> list[complex]:
    """A body of revolution, with the same unknowns as `qnm_fem.fem.formulations.Azimuthal`."""
    with ng.TaskManager():
        mesh, media, stretches = _section(resonator, tuning)
        options = {"order": tuning.order, "complex": True, "dirichlet": "wall"}
        edges, nodes = ng.HCurl(mesh, type1=True, **options), ng.H1(mesh, **options)
        space = {"TE": nodes, "TM": edges}[parity] if parity else edges * nodes

        def field_and_curl(unknown: Any, r: Any, jacobian: Any) -> tuple[Any, Any]:
            def pushed(vector: Any) -> Any:
                return vector if jacobian is None else ng.Inv(jacobian) * vector

            det = 1 if jacobian is None else ng.Det(jacobian)
            if parity == "TM":
                return pushed(unknown), ng.curl(unknown) / det
            if parity == "TE":
                return r * unknown, r * pushed(ng.grad(unknown)) + ng.CF((2 * unknown, 0))
            e, u = pushed(unknown[0]), unknown[1]
            flat = (r * e - r * pushed(ng.grad(u)) - ng.CF((u, 0))) / m
            return ng.CF((flat, u)), ng.CF((e, (e[1] + r * ng.curl(unknown[0]) / det) / m))

        curls, masses = {}, {}
        for name in media:
            r, jacobian = stretches.get(name, (ng.x, None))
            (e, curl_e), (f, curl_f) = (field_and_curl(x, r, jacobian) for x in space.TnT())
            volume = r if jacobian is None else r * ng.Det(jacobian)
            curls[name], masses[name] = volume * (curl_e * curl_f), volume * (e * f)
        terms = (lambda w: _form(space, curls, w)), (lambda w: _form(space, masses, w))
        scale = resonator.scene.shapes[0].half_size[0]
        return _eigenvalues(space, terms, media, resonator.wavenumber_per_ev * scale, guess, 1)
