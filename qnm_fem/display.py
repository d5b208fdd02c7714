"""How a notebook shows a value. This package draws nothing, so it asks for whatever is installed to do so."""

from typing import Any

ENTRY_POINTS = "qnm_fem.display"


class Displayed:
    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, Any]:
        from importlib.metadata import entry_points

        renderer = next(iter(entry_points(group=ENTRY_POINTS)), None)
        return renderer.load()(self) if renderer else {}
