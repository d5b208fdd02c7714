"""The result of a solve in full: as JSON, as CSV, and as a table with what was searched."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from qnm_fem import units
from qnm_fem.models.choice import model_of
from qnm_fem.models.tilt import frame_of
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.series import BESIDE_ANOMALY, Series
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.diffraction import Anomaly, anomalies, wavevector_of
from studies.output.mode_rows import error_record, mode_json, mode_record, mode_row, quantity
from studies.runtime import atomic_files as files
from studies.runtime import terminal

_BACKENDS = {"slepc": "SLEPc with MUMPS", "scipy": "SciPy (ARPACK with SuperLU)"}
_STOPS = {"interrupt": "by Ctrl-C", "time": "at max_minutes", "memory": "for lack of memory"}
_ERRORS = ("error", "material", "error of Q")
_MOST_ORDERS_LISTED = 6
_BOUND = {"guided": "nothing: guided", "continuum": "nothing: a bound state in the continuum", "": ""}


@dataclass
class Listing:
    modes: ModeSet
    details: list[dict[str, Any]]
    """The `mode_details` of each mode."""
    numerical: bool = False
    """Whether the numerical modes are listed too."""

    @property
    def _unit(self) -> str:
        return self.modes.request.unit

    @property
    def _orders(self) -> tuple[int, ...] | None:
        return model_of(self.modes).orders(self.modes.request)

    @property
    def _others(self) -> tuple[Mode, ...]:
        return self.modes.numerical if self.numerical else ()

    @property
    def _dimension(self) -> int:
        """Of a mode volume. That of a wire is per unit of its length."""
        return 2 if self.modes.resonator.scene.is_planar else 3

    @property
    def _anomalies(self) -> list[Anomaly]:
        """Those in the window, or among the modes that are nearest to a frequency."""
        resonator, request = self.modes.resonator, self.modes.request
        energies = [*request.range_ev, *(mode.energy_ev.real for mode in self.modes)]
        return anomalies(resonator, wavevector_of(resonator, request), min(energies), max(energies))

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
            "stopped": modes.stopped or None,
            "warnings": modes.warnings,
            "series": [asdict(series) | self._in_unit(series) for series in modes.series],
            **({"anomalies": list(map(asdict, self._anomalies))} if modes.resonator.lattice else {}),
            "length_unit": modes.resonator.length_unit,
            "frequency_unit": self._unit,
            "modes": [
                details | {"frequency": mode.frequency(self._unit)}
                for mode, details in zip(modes, self.details, strict=True)
            ],
            **({"numerical_modes": others} if self.numerical else {}),
        }

    def _in_unit(self, series: Series) -> dict[str, Any]:
        return {
            "limit": units.from_ev(series.limit_ev, self._unit),
            "unsearched": sorted(units.from_ev(end, self._unit) for end in series.unsearched_ev),
        }

    def write_csv(self, path: Path) -> None:
        length = self.modes.resonator.length_unit

        def row(mode: Mode) -> dict[str, Any]:
            extras = {"symmetry": mode.label, "residual (relative)": mode.residual}
            for i, bloch in enumerate(mode.bloch, start=1):
                extras |= {f"Re bloch {i}": bloch.real, f"Im bloch {i}": bloch.imag}
            extras |= {"bound": mode.bound} if mode.bloch or mode.symmetry.ky else {}
            return {"kind": mode.kind} | mode_record(mode, self._unit) | extras

        rows = []
        for index, (mode, details) in enumerate(zip(self.modes, self.details, strict=True)):
            volume, spot = details["mode_volume"], details["hot_spot"]
            parts = (None, None) if volume is None else (volume.real, volume.imag)
            place = (None,) * 3 if spot is None else spot
            rows.append(
                {"mode": index}
                | row(mode)
                | {"multipole": details["multipole"]}
                | {
                    f"{x} mode volume ({length}^{self._dimension})": part
                    for x, part in zip(("Re", "Im"), parts, strict=True)
                }
                | {f"hot spot {x} ({length})": at for x, at in zip("xyz", place, strict=True)}
                | error_record(mode)
                | {"converged": self.modes.converged, "stopped": self.modes.stopped}
            )
        rows += map(row, self._others)
        files.write_csv(
            path, rows, None if rows else ["mode", "kind", "Re energy (eV)", "Im energy (eV)", "Q"]
        )

    def write_series(self, path: Path) -> None:
        """A row for each endless series. They are no modes, and so stay out of the table of modes."""
        rows = []
        for series in self.modes.series:
            row: dict[str, Any] = {"series": series.kind, "cause": series.cause}
            for unit in ("eV", self._unit):
                limit, name = units.from_ev(series.limit_ev, unit), quantity(unit)
                low, high = sorted(units.from_ev(end, unit) for end in series.unsearched_ev)
                row |= {f"limit: Re {name}": limit.real, f"limit: Im {name}": limit.imag}
                row |= {f"unsearched from Re {name}": low, f"unsearched to Re {name}": high}
            low, high = series.unsearched_im_ev
            rows.append(row | {"unsearched from Im energy (eV)": low, "unsearched to Im energy (eV)": high})
        if rows:
            files.write_csv(path, rows)

    def show(self, name: str) -> None:
        modes, length = self.modes, self.modes.resonator.length_unit
        terminal.say(f"{name}: {self._searched()}")
        axes = " in the body's own axes" if frame_of(modes) else ""
        terminal.say(f"{modes.model} model{axes}, {modes.unknowns:,} unknowns, {_BACKENDS[modes.backend]}\n")
        rows = []
        for index, (mode, details) in enumerate(zip(modes, self.details, strict=True)):
            row = {"#": index} | self._row(mode) | {"residual": f"{mode.residual:.0e}"}
            if (volume := details["mode_volume"]) is not None:
                row[f"V ({length}{'²³'[self._dimension - 2]})"] = f"{volume:.2e}".replace("j", "i")
            radiation = _BOUND[mode.bound] or details["multipole"]
            rows.append(row | ({"radiates as": radiation} if radiation else {}))
        terminal.print_table(rows, left=["class", "radiates as"])
        for line in self._notes():
            terminal.say(line)
        if self.numerical:
            others = [{"kind": mode.kind} | self._row(mode) for mode in self._others]
            for row in others:
                for column in _ERRORS:
                    row.pop(column, None)
            terminal.print_table(
                others, f"\nNumerical modes, which are no QNMs: {len(others)}", left=["kind", "class"]
            )

    def _notes(self) -> Iterator[str]:
        """The lines below the table."""
        modes = self.modes
        if modes:
            total = sum(mode.degeneracy for mode in modes)
            yield f"\nQNMs, counted with degeneracy: {total}. Errors are relative, to |ω| and to Q."
            per_length = ", per unit of length" if self._dimension == 2 else ""
            per_length += ", in one cell" * bool(modes.resonator.lattice)
            yield f"V is the complex mode volume at the mode's hot spot{per_length}."
        elif modes.stopped:
            yield "No QNM had been found yet."
        else:
            others = (
                ", lower min_q, or search other m"
                if self._dimension == 3 and not modes.resonator.lattice
                else ", or lower min_q"
            )
            yield f"No QNM was found. Widen the window{others}."
        if any(mode.material_error for mode in modes):
            yield "The fit to measured data adds the error under material. The error of Q includes it."
        if any(mode.q_at_least for mode in modes):
            yield "Where Q is a bound, the loss is too small to be told from its error."
        for anomaly in self._anomalies:
            where = units.from_ev(anomaly.energy_ev, self._unit)
            name = "A Rayleigh anomaly" if any(anomaly.order) else "The light line"
            yield f"{name} lies at {where:.6g} {self._unit}, where {anomaly.cause}."
        for series in modes.series:
            limit, (low, high) = self._in_unit(series).values()
            if series.kind == BESIDE_ANOMALY:
                yield (
                    f"A mode may be missed from {low:.8g} to {high:.8g} {self._unit}{_qualities(series)}, "
                    f"where {series.cause}. A narrower window and a higher min_q look nearer."
                )
                continue
            yield (
                f"\nAn endless series of {series.kind} tends to {limit.real:.5g} {self._unit}, "
                f"where {series.cause}.\nIts further members lie from {low:.5g} to {high:.5g} {self._unit}"
                f"{_qualities(series)}, which was not searched."
            )
        if modes.stopped:
            cause = _STOPS[modes.stopped]
            yield f"\nSTOPPED {cause}: this is the best result so far. Modes may be lacking."
        elif not modes.converged:
            yield "NOT CONVERGED: the tolerance was missed, or a mode may be lacking. See the warnings."

    def _row(self, mode: Mode) -> dict[str, Any]:
        labelled = any(x.label for x in (*self.modes, *self._others))
        row = mode_row(mode, self._unit)
        last = {key: row.pop(key) for key in ("deg.", *_ERRORS) if key in row}
        return row | ({"class": mode.label} if labelled else {}) | last

    def _searched(self) -> str:
        request = self.modes.request
        low, high = sorted(units.from_ev(end, self._unit) for end in request.range_ev)
        where = f"{quantity(self._unit).split()[0]} {low:.6g} to {high:.6g} {self._unit}"
        if request.near is not None:
            where = f"the {request.count} nearest to {low:.6g} {self._unit}"
        orders = self._orders or ()
        classes = f", m = {', '.join(map(str, orders))}" if orders else ""
        if len(orders) > _MOST_ORDERS_LISTED and orders[-1] - orders[0] == len(orders) - 1:
            classes = f", m = {orders[0]} to {orders[-1]}"
        if orders and request.m is None:
            classes += ' (the default: set m for others, or m = "all")'
        if request.parity and Symmetry.asked_by(request.parity).m is None:
            classes = f", only parity {request.parity}"
        if request.angle is not None:
            classes += f", at {request.angle:g}°"
        elif self.modes.resonator.lattice:
            classes += f", bloch = {', '.join(f'{x:g}' for x in request.bloch or (0,))}"
        if request.ky:
            classes += f", ky = {request.ky:g} / {self.modes.resonator.length_unit}"
        return f"{where}, Q ≥ {request.min_q:g}{classes}, tolerance {request.tolerance:g}"


def _qualities(series: Series) -> str:
    """The range of Q that the unsearched rectangle spans."""
    (low, high), (deepest, shallowest) = series.unsearched_ev, series.unsearched_im_ev
    if deepest >= 0:
        return ""
    least = low / (-2 * deepest)
    return (
        f" with Q from {least:.3g} to {high / (-2 * shallowest):.3g}"
        if shallowest < 0
        else f" with Q above {least:.3g}"
    )
