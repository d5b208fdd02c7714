"""A figure of the field at the probe, and an animation of the field around the resonator."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from geometry.arrays import RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.pulses.response import PulseResponse
from studies.output.field_slices import Slice
from studies.plots.fields import colour_limit, draw_map
from studies.plots.style import figure, mode_color, styled
from studies.pulses.report import of_peak, time_text, time_unit
from studies.runtime.atomic_files import atomic

# Choices, for how a picture looks and how long it takes.
_MOST_MODES, _CURVE_POINTS, _MOST_DOTS = 6, 1500, 60
_MOST_PERIODS = 150
"""More than so many cannot be told apart in a panel, which then shows the envelope alone."""
_LONG = 400
"""From so many durations on, the axis of the ring-down is logarithmic."""
_DECADES = 4
_FRAMES, _FRAMES_PER_PERIOD, _FRAME_MS = 90, 6, 80
_PIXELS, _DOTS_PER_INCH = 70, 80
_VISIBLE = 0.05
"""Of the peak. The animation runs while the field at the probe is above this."""


def _span(response: PulseResponse) -> tuple[float, float]:
    """The times of the response, and those of the pulse itself."""
    ends = response.arrival_fs + 3 * response.pulse.duration_fs * np.array([-1, 1])
    return min(ends[0], response.time_fs.min()), max(ends[1], response.time_fs.max())


def _crowded(start: float, end: float, centre: float, width: float, count: int) -> RealArray:
    """Steps that are even within `width` of `centre`, and grow in proportion beyond."""
    low, high = np.arcsinh((np.array([start, end]) - centre) / width)
    return centre + width * np.sinh(np.linspace(low, high, count))


def _curve_times(response: PulseResponse, start: float, end: float) -> RealArray:
    """Even steps, and more of them around the pulse."""
    duration, arrival = response.pulse.duration_fs, response.arrival_fs
    crowded = _crowded(start, end, arrival, duration, _CURVE_POINTS)
    return np.union1d(np.linspace(start, end, _CURVE_POINTS), crowded)


def plot_pulse(
    response: PulseResponse, path: str | os.PathLike[str] | None = None, *, unit: str = "eV"
) -> Figure:
    """The strongest component of E at the probe, and the envelopes of its parts on a logarithmic scale."""
    start, end = _span(response)
    pulse, unit = response.pulse, units.frequency_unit(unit, "unit")
    whole = response.at(_curve_times(response, start, end))
    axis = int(np.abs(whole.analytic).max(axis=0).argmax())
    near_end = min(end, start + max(_MOST_PERIODS / 3 * pulse.period_fs, 20 * pulse.duration_fs))
    near = response.at(np.linspace(start, near_end, 2 * _CURVE_POINTS))
    with figure(path, 2, 1, panel=(7.6, 2.9)) as (fig, (top, bottom)):
        name, size = time_unit(near_end)
        times, outline = near.time_fs / size, np.abs(near.analytic[:, axis])
        top.fill_between(times, -outline, outline, color="0.87", linewidth=0, label="envelope")
        if near_end - start < _MOST_PERIODS * pulse.period_fs:
            top.plot(times, near.incident[:, axis], color="0.55", linewidth=0.7, label="incident")
            top.plot(times, near.electric[:, axis], color="black", linewidth=1.0, label="total")
        if len(response.time_fs) <= _MOST_DOTS:
            top.plot(response.time_fs / size, response.electric[:, axis], "o", color="black", mfc="white")
        top.set(xlabel=f"time ({name})", ylabel=f"$E_{'xyz'[axis]}$ / $E_0$", xlim=times[[0, -1]])
        top.set_title(f"error {of_peak(response, response.error_estimate):.1e} of the peak")

        name, size = time_unit(end)
        times = whole.time_fs / size
        bottom.plot(times, whole.envelope, color="black", linewidth=2.2, label="total")
        rest = whole.analytic - whole.analytic_incident
        ranked = sorted(enumerate(whole.modes), key=lambda pair: -abs(pair[1].share))
        for i, mode in sorted(ranked[:_MOST_MODES], key=lambda pair: pair[0]):
            text = f"{i}: {units.from_ev(mode.energy_ev, unit).real:.4g} {unit}, Q = {mode.q:.3g}"
            bottom.plot(times, np.linalg.norm(mode.analytic, axis=1), color=mode_color(i), label=text)
            rest = rest - mode.analytic
        bottom.plot(
            times, np.linalg.norm(whole.analytic_incident, axis=1), ":", color="0.4", label="incident"
        )
        bottom.plot(times, np.linalg.norm(rest, axis=1), "--", color="0.55", label="all the rest")
        if end - start > _LONG * pulse.duration_fs:
            bottom.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(abs(start) / size)))
        highest = max(response.peak, 1, *(mode.peak for mode in response.modes))
        faintest = min([response.peak / 10**_DECADES, *(mode.peak / 200 for _, mode in ranked[:1])])
        bottom.set(yscale="log", ylim=(max(faintest, 1e-12), 2 * highest), xlim=times[[0, -1]])
        bottom.set(xlabel=f"time ({name})", ylabel="envelope of |E| / $E_0$")
        for axes in (top, bottom):
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return fig


def _frame_times(response: PulseResponse) -> tuple[RealArray, bool]:
    """And whether they follow the carrier. If not, they crowd around the pulse."""
    pulse, (start, end) = response.pulse, _span(response)
    curve = response.at(_curve_times(response, start, end))
    first, arrival = response.arrival_fs - 2.5 * pulse.duration_fs, response.arrival_fs
    loud = curve.time_fs[curve.envelope >= _VISIBLE * curve.envelope.max()]
    last = max(loud[-1], arrival + 2.5 * pulse.duration_fs)
    if (count := round((last - first) / pulse.period_fs * _FRAMES_PER_PERIOD)) <= _FRAMES:
        return np.linspace(first, last, max(count, _FRAMES // 2)), True
    return _crowded(first, last, arrival, 3 * pulse.duration_fs, _FRAMES // 2), False


def _plane(response: PulseResponse) -> Slice:
    """The vertical plane of the wave's E and its direction, through the probe if that meets the bodies."""
    scene, wave = response.resonator.scene, response.wave
    weights = np.abs(wave.polarization) + 2 * np.abs(wave.direction)
    normal = 1 if scene.is_planar or weights[0] >= weights[1] else 0
    low, high = scene.bounds[:, normal]
    position = float(response.probe[normal]) if low < response.probe[normal] < high else None
    return Slice(response.resonator, normal, position, pixels=_PIXELS)


def animate_pulse(response: PulseResponse, path: str | os.PathLike[str]) -> None:
    """Save a GIF of the field on a vertical plane, beside the field at the probe.

    It shows the strongest component of E if the frames can follow the carrier, and else the envelope of |E|.
    """
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation is saved as a GIF. End the name with .gif.")
    (times, signed), cut = _frame_times(response), _plane(response)
    fields, curve = (
        response.analytic_at(cut.points, times),
        response.at(_curve_times(response, *times[[0, -1]])),
    )
    axis = int(np.nansum(np.abs(fields) ** 2, axis=(0, 1, 2)).argmax())
    maps = fields[..., axis].real if signed else np.linalg.norm(fields, axis=-1)
    quantity = f"$E_{'xyz'[axis]}$ / $E_0$" if signed else "envelope of |E| / $E_0$"
    name, size = time_unit(times[-1])
    with figure(None, 1, 2, panel=(4.0, 3.3)) as (fig, (left, right)):
        image = draw_map(left, cut, maps[0], signed=signed, top=colour_limit(*maps))
        fig.colorbar(image, ax=left, label=quantity, shrink=0.8)
        left.plot(*response.probe[cut.axes], "+", color="#009E73", markersize=9, scalex=False, scaley=False)
        right.plot(
            curve.time_fs / size, curve.electric[:, axis] if signed else curve.envelope, color="black", lw=1
        )
        right.set(xlabel=f"time ({name})", title="at the probe")
        cursor, title = right.axvline(times[0] / size, color="#009E73"), left.set_title(cut.name)

    def show(frame: int) -> None:
        image.set_data(maps[frame])
        cursor.set_xdata([times[frame] / size] * 2)
        title.set_text(f"{cut.name}, t = {time_text(times[frame])}")

    _save_gif(fig, [image, *left.collections, *left.lines, cursor, title], show, len(times), Path(path))


def _save_gif(fig: Figure, moving: list[Any], show: Callable[[int], None], count: int, path: Path) -> None:
    """The axes are drawn once, and only what moves or lies over that is drawn for each frame."""
    fig.set_dpi(_DOTS_PER_INCH)
    canvas, frames = FigureCanvasAgg(fig), []
    with styled():
        canvas.draw()
        fig.set_layout_engine("none")
        for artist in moving:
            artist.set_alpha(0)
        canvas.draw()
        still = canvas.copy_from_bbox(fig.bbox)
        for frame in range(count):
            show(frame)
            canvas.restore_region(still)
            for artist in moving:
                artist.set_alpha(None)
                fig.draw_artist(artist)
            picture = Image.fromarray(np.array(canvas.buffer_rgba())[..., :3])
            frames.append(picture.quantize(method=Image.Quantize.FASTOCTREE))
    with atomic(path) as temporary:
        frames[0].save(temporary, save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0)
