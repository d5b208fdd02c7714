"""The benchmark's cases in NGSolve, as someone who knows the answer to 1% would solve them.

One factorisation at that guess, a few Arnoldi steps, curved cells of high order, a mesh and a PML tuned for
each order, and both threads. It neither estimates its error nor looks for other modes.
"""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ
from scipy import sparse
from scipy.sparse import linalg

from studies.benchmarks.peer.ngsolve_lattices import grating
from studies.benchmarks.peer.ngsolve_mesh import mesh_of, named
from studies.benchmarks.peer.problem import Medium, Problem, Solid, Tuning
from studies.benchmarks.peer.timing import report

_FAR = 99
_METAL_DEPTH = 0.5
"""In ħc / eV, so 100 nm: four skin depths of gold in the red."""


def _eigenvalues(
    space: Any,
    terms: tuple[Callable[[Any], Any], Callable[[Any], Any]],
    media: Mapping[str, Medium],
    wavenumber: float,
    guess: complex,
    count: int,
) -> list[complex]:
    """ω²ε(ω) is taken as linear in ω² about the guess. A Rayleigh quotient then restores its curvature."""
    curl, mass = terms

    def assembled(form: Any) -> Any:
        return ng.BilinearForm(form, symmetric=True, check_unused=False).Assemble().mat

    def weight(material: Medium, energy: complex) -> complex:
        return (wavenumber * energy) ** 2 * material.permittivity(energy)

    def slope(material: Medium) -> complex:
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


def _solid(solid: Solid) -> Any:
    if solid.kind == "sphere":
        return occ.Sphere((0, 0, 0), 1)
    cube = occ.Box((-1, -1, solid.low), (1, 1, solid.high))
    return cube.MakeFillet(cube.edges, solid.rounding)


def _sector(parity: str) -> Any:
    """The part of space between the mirror planes, each pieces for its condition."""
    signs = {word[0]: word[1] for word in parity.split()}
    sector = occ.Box(tuple(0 if axis in signs else -_FAR for axis in "xyz"), (_FAR,) * 3)
    for name, axis in zip("xyz", (occ.X, occ.Y, occ.Z), strict=True):
        sector.faces.Min(axis).name = "wall" if signs.get(name) == "-" else "mirror"
    return sector


def _in_air(problem: Problem, tuning: Tuning) -> tuple[dict[str, Any], dict[str, Medium], dict[str, Any]]:
    """The regions, their media, and in the PML the tensors on the curls and on the fields."""
    (body,), alpha = problem.solids, _constant(tuning.stretch)
    start = tuning.padding + (1 if body.kind == "sphere" else 3**0.5 * (1 - body.rounding) + body.rounding)
    ball, outer = (occ.Sphere((0, 0, 0), radius) for radius in (start, start + tuning.thickness))
    outer.faces.name = "wall"
    solid = _solid(body)
    ratio, radial = _radial_stretch(3, start, alpha)
    across = ng.Id(3) - radial
    tensors = alpha / ratio**2 * radial + across / alpha, ratio**2 / alpha * radial + alpha * across
    media = {"body": body.medium, "air": problem.slabs[0], "pml": problem.slabs[0]}
    return {"body": solid, "air": ball - solid, "pml": outer - ball}, media, {"pml": tensors}


def _on_mirror(problem: Problem, tuning: Tuning) -> tuple[dict[str, Any], dict[str, Medium], dict[str, Any]]:
    """The same over layers on a metal, in a box of PML."""
    (body,), alpha = problem.solids, _constant(tuning.stretch)
    edge, top = 1 + tuning.padding, body.high + tuning.padding
    width, bottom = edge + tuning.thickness, problem.interfaces[-1] - _METAL_DEPTH / problem.wavenumber
    whole = occ.Box((-width, -width, bottom), (width, width, top + tuning.thickness))
    whole.faces.name = "wall"
    solid, heights = _solid(body), [_FAR, top, *problem.interfaces, -_FAR]
    spans = {0: (-edge, edge), 1: (edge, _FAR)}
    parts, media, tensors = {"body": solid}, {"body": body.medium}, {}
    for i, j, k in product(spans, spans, range(len(heights) - 1)):
        (x0, x1), (y0, y1), name = spans[i], spans[j], f"block{i}{j}{k}"
        parts[name] = whole * occ.Box((x0, y0, heights[k + 1]), (x1, y1, heights[k])) - solid
        media[name] = problem.slabs[max(k - 1, 0)]
        if i or j or not k:
            sx, sy, sz = (alpha if stretched else 1 for stretched in (i, j, not k))
            along = sy * sz / sx, sx * sz / sy, sx * sy / sz
            tensors[name] = _diagonal([1 / x for x in along]), _diagonal(along)
    return parts, media, tensors


def _diagonal(entries: Sequence[Any]) -> Any:
    return ng.CF((entries[0], 0, 0, 0, entries[1], 0, 0, 0, entries[2]), dims=(3, 3))


def in_space(problem: Problem, tuning: Tuning) -> list[complex]:
    """One sphere or rounded cube: whole, or with a parity one sector of it. On layers it needs x and y."""
    parts, media, tensors = (_on_mirror if problem.interfaces else _in_air)(problem, tuning)
    if problem.parity:
        sector = _sector(problem.parity)
        parts = {name: part * sector for name, part in parts.items()}
    pieces = [
        named(x, name, tuning.inside if name == "body" else tuning.outside) for name, x in parts.items()
    ]
    with ng.TaskManager():
        mesh = mesh_of(occ.OCCGeometry(occ.Glue(pieces)), tuning)
        space = ng.HCurl(mesh, order=tuning.order, type1=True, complex=True, dirichlet="wall")
        u, v = space.TnT()
        curls = dict.fromkeys(parts, ng.curl(u) * ng.curl(v))
        curls |= {name: pair[0] * ng.curl(u) * ng.curl(v) for name, pair in tensors.items()}
        masses = dict.fromkeys(parts, u * v) | {name: pair[1] * u * v for name, pair in tensors.items()}
        terms = (lambda w: _form(space, curls, w)), (lambda w: _form(space, masses, w))
        return _eigenvalues(space, terms, media, problem.wavenumber, problem.guess, problem.multiplet)


def _rectangle(width: float, low: float, high: float) -> Any:
    return occ.MoveTo(0, low).Rectangle(width, high - low).Face()


def _section(problem: Problem, tuning: Tuning) -> tuple[Any, dict[str, Medium], dict[str, Any]]:
    """The (r, z) mesh of a sphere or of cylinders, each region's medium, and its stretched r and Jacobian."""
    alpha, half = _constant(tuning.stretch), _rectangle(_FAR, -_FAR, _FAR)
    low, high, is_sphere = problem.solids[0].low, problem.solids[-1].high, problem.solids[0].kind == "sphere"
    solid = occ.Circle((0, 0), 1).Face() * half if is_sphere else _rectangle(1, low, high)
    # Bodies of one medium share a name, and so one term of each form.
    kinds, pieces = [body.medium for body in problem.solids], []
    for body in problem.solids:
        face = solid if len(kinds) == 1 else _rectangle(1, body.low, body.high)
        for vertex in face.vertices:
            vertex.hpref = float(vertex.p.x > 0.5)
        pieces.append(named(face, f"body{kinds.index(body.medium)}", tuning.inside))
    if not problem.interfaces:
        start = (1 if is_sphere else np.hypot(1, high)) + tuning.padding
        inner, outer = (occ.Circle((0, 0), r).Face() for r in (start, start + tuning.thickness))
        outer.edges.name = "wall"
        faces = {"air": inner * half - solid, "pml": (outer - inner) * half}
        ratio, radial = _radial_stretch(2, start, alpha)
        stretches = {"pml": (ratio * ng.x, ratio * (ng.Id(2) - radial) + alpha * radial)}
        media = dict.fromkeys(faces, problem.slabs[0])
    else:
        # In a metal the field is gone after half the body's width. A dielectric ends in a PML.
        edge, top, on_metal = 1 + tuning.padding, high + tuning.padding, bool(problem.slabs[-1].poles)
        bottom = problem.interfaces[-1] - (0.5 if on_metal else tuning.padding)
        width, floor = edge + tuning.thickness, bottom if on_metal else bottom - tuning.thickness
        heights, inner = [top + tuning.thickness, *problem.interfaces, floor], _rectangle(edge, bottom, top)
        names = [f"slab{i}" for i in range(len(problem.slabs))]
        slabs = [_rectangle(width, b, a) for a, b in zip(heights, heights[1:], strict=False)]
        for slab in slabs:
            slab.edges.Max(occ.X).name = "wall"
        slabs[0].edges.Max(occ.Y).name = slabs[-1].edges.Min(occ.Y).name = "wall"
        faces = {name: slab * inner - solid for name, slab in zip(names, slabs, strict=True)}
        faces |= {f"{name}_pml": slab - inner for name, slab in zip(names, slabs, strict=True)}
        corners = [(names[0], top), (names[-1], bottom - _FAR)]
        for name, start in corners[: 1 if on_metal else 2]:
            corner, rim = occ.MoveTo(edge, start).Rectangle(_FAR, _FAR).Face(), faces[f"{name}_pml"]
            faces[f"{name}_pml"] = occ.Glue([rim - corner, rim * corner])
        upright = ng.IfPos((ng.y - top) * (ng.y - bottom), alpha, 1)
        jacobian = ng.CF((ng.IfPos(ng.x - edge, alpha, 1), 0, 0, upright), dims=(2, 2))
        stretches = {
            f"{x}_pml": (ng.IfPos(ng.x - edge, edge + alpha * (ng.x - edge), ng.x), jacobian) for x in names
        }
        media = dict(zip(faces, problem.slabs * 2, strict=True))
    pieces += [named(x, name, tuning.outside) for name, x in faces.items()]
    media |= {f"body{kinds.index(medium)}": medium for medium in kinds}
    return mesh_of(occ.OCCGeometry(occ.Glue(pieces), dim=2), tuning), media, stretches


def in_plane(problem: Problem, tuning: Tuning) -> list[complex]:
    """A body of revolution, with the same unknowns as `qnm_fem.fem.formulations.Azimuthal`."""
    m, parity = problem.m, problem.parity
    with ng.TaskManager():
        mesh, media, stretches = _section(problem, tuning)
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
        return _eigenvalues(space, terms, media, problem.wavenumber, problem.guess, problem.multiplet)


def solve(values: list[Any], settings: list[Any]) -> list[complex]:
    problem, tuning = Problem.read(values), Tuning(*settings)
    if problem.period:
        return grating(problem, tuning)
    return (in_space if problem.m is None else in_plane)(problem, tuning)


if __name__ == "__main__":
    warm_up, job = json.loads(sys.argv[1])
    solve(*warm_up)
    report(lambda: solve(*job))
