"""Notice when a user's own file hides one of our packages, whose names are common words."""

import warnings
from importlib.util import find_spec
from pathlib import Path


def check_package_names() -> None:
    """Nothing works without `geometry`. A script may well do without the other two, so they only warn."""
    if clash := _clash("geometry"):
        raise ImportError(clash, name="geometry")
    for name in ("pt_core", "studies"):
        if clash := _clash(name):
            warnings.warn(f"{clash} qnm_fem itself works without that package.", stacklevel=3)


def _clash(name: str) -> str | None:
    """The message, if `import name` would not give the package that was installed beside this one."""
    try:
        spec = find_spec(name)
    except ValueError:  # A module that was put into sys.modules by hand has no place to name.
        return None
    if spec is None:
        return None
    places = [Path(place) for place in spec.submodule_search_locations or [spec.origin or name]]
    ours = (Path(__file__).parents[1] / name).resolve()
    if any(place.resolve() == ours for place in places):
        return None
    return (
        f'{places[0]} hides the package "{name}" of qnm-fem, because Python finds it first. '
        f"Rename it, for example to my_{places[0].name}, and start Python again."
    )
