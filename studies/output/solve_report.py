"""The result of a solve in full: as JSON, as CSV, and as a table with what was searched."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from qnm_fem import units
from qnm_fem.models.choice import model_of
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import DEFAULT_M
from studies.output.mode_rows import mode_json, mode_record, mode_row, quantity
from studies.runtime import atomic_files as files
from studies.runtime import terminal

_BACKENDS = {"slepc": "SLEPc with MUMPS", "scipy": "SciPy (ARPACK with SuperLU)"}


def mode_details(mode: Mode) -> dict[str, Any]:
    """A computed QNM's JSON. The volume is that for a dipole at `hot_spot`."""
    from qnm_fem.fields.multipoles import multipole_label

    return mode_json(mode) | {
        "symmetry": mode.label,
        "multipole": multipole_label(mode),
        "residual": mode.residual,
        "mode_volume": mode.volume(),
        "hot_spot": mode.hot_spot,
    }


@dataclass
class Listing:
    modes: ModeSet
    numerical: bool = False
    """Whether the numerical modes are listed too."""

    @cached_property
    def _details(self) -> list[dict[str, Any]]:
        return [mode_details(mode) for mode in self.modes]

    @property
    def _unit(self) -> str:
        return self.modes.request.unit

    @property
    def _orders(self) -> tuple[int, ...] | None:
        return model_of(self.modes).orders(self.modes.request)

    @property
    def _others(self) -> tuple[Mode, ...]:
        return self.modes.numerical if self.numerical else ()

    def document(self) -> dict[str, Any]:
        modes = self.modes
        others = [
            mode_json(x) | {"kind": x.kind, "symmetry": x.label, "residual": x.residual} for x in self._others
        ]
        return {
            "backend": modes.backend,
            "model": modes.model,
            "unknowns": modes.unknowns,
            "m_searched": self._orders,
            "parity_searched": modes.request.parity,
            "converged": modes.converged,
            "warnings": modes.warnings,
            "length_unit": modes.resonator.length_unit,
            "frequency_unit": self._unit,
            "modes": [
                details | {"frequency": mode.frequency(self._unit)}
                for mode, details in zip(modes, self._details, strict=True)
            ],
            **({"numerical_modes": others} if self.numerical else {}),
        }

    def write_csv(self, path: Path) -> None:
        length = self.modes.resonator.length_unit

        def row(mode: Mode) -> dict[str, Any]:
            extras = {"symmetry": mode.label, "residual (relative)": mode.residual}
            return {"kind": mode.kind} | mode_record(mode, self._unit) | extras

        rows = []
        for index, (mode, details) in enumerate(zip(self.modes, self._details, strict=True)):
            volume = details["mode_volume"]
            rows.append(
                {"mode": index}
                | row(mode)
                | {"multipole": details["multipole"]}
                | {f"Re mode volume ({length}^3)": volume.real, f"Im mode volume ({length}^3)": volume.imag}
                | {f"hot spot {x} ({length})": at for x, at in zip("xyz", details["hot_spot"], strict=True)}
            )
        rows += map(row, self._others)
        files.write_csv(
            path, rows, None if rows else ["mode", "kind", "Re energy (eV)", "Im energy (eV)", "Q"]
        )

    def titles(self) -> list[str]:
        """A few words on each mode, for figures."""
        return [
            f"mode {index}: {mode.frequency(self._unit).real:.5g} {self._unit}\nQ = {mode.q:.4g}"
            + (f", m = {mode.m} {mode.label}" if mode.m is not None else f"  {mode.label}").rstrip()
            for index, mode in enumerate(self.modes)
        ]

    def show(self, name: str) -> None:
        modes, length = self.modes, self.modes.resonator.length_unit
        terminal.say(f"{name}: {self._searched()}")
        terminal.say(f"{modes.model} model, {modes.unknowns:,} unknowns, {_BACKENDS[modes.backend]}\n")
        rows = [
            {"#": index}
            | self._row(mode)
            | {
                "residual": f"{mode.residual:.0e}",
                f"V ({length}³)": f"{details['mode_volume']:.2e}".replace("j", "i"),
            }
            | ({"radiates as": details["multipole"]} if details["multipole"] else {})
            for index, (mode, details) in enumerate(zip(modes, self._details, strict=True))
        ]
        terminal.print_table(rows, left=["class", "radiates as"])
        if rows:
            total = sum(mode.degeneracy for mode in modes)
            terminal.say(f"\nQNMs, counted with degeneracy: {total}. The error is relative to |ω|.")
            terminal.say("V is the complex mode volume at the mode's hot spot.")
        else:
            terminal.say("No QNM was found. Widen the window, lower min_q, or search other m.")
        if not modes.converged:
            terminal.say(
                "NOT CONVERGED: the tolerance was missed, or a mode may be lacking. See the warnings."
            )
        if self.numerical:
            others = [{"kind": mode.kind} | self._row(mode) for mode in self._others]
            for row in others:
                del row["error"]
            terminal.print_table(
                others, f"\nNumerical modes, which are no QNMs: {len(others)}", left=["kind", "class"]
            )

    def _row(self, mode: Mode) -> dict[str, Any]:
        labelled = any(x.label for x in (*self.modes, *self._others))
        row = mode_row(mode, self._unit)
        last = {key: row.pop(key) for key in ("deg.", "error")}
        return row | ({"class": mode.label} if labelled else {}) | last

    def _searched(self) -> str:
        request = self.modes.request
        low, high = sorted(units.from_ev(end, self._unit) for end in request.range_ev)
        where = f"{quantity(self._unit).split()[0]} {low:.6g} to {high:.6g} {self._unit}"
        if request.near is not None:
            where = f"the {request.count} nearest to {low:.6g} {self._unit}"
        classes = f", m = {', '.join(map(str, self._orders))}" if self._orders else ""
        if self._orders == DEFAULT_M:
            classes += " (the default: set m for others)"
        if Symmetry.asked_by(request.parity).mirrors:
            classes = f", only parity {request.parity}"
        return f"{where}, Q ≥ {request.min_q:g}{classes}, tolerance {request.tolerance:g}"
