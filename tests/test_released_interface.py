"""A program or a case file written for a release works in every later one.

Each tests/data/interface-*.json was recorded from a release, and is never written anew.
"""

import json
from pathlib import Path

import pytest
from public_interface import PACKAGES, interface, signature

RELEASES = sorted((Path(__file__).parent / "data").glob("interface-*.json"))


def signature_breaks(old, new):
    """Why some call that suits `old` fails with `new`, or means something else."""

    def by_position(words):
        return words[: next((i for i, word in enumerate(words) if word.startswith("*")), len(words))]

    def keeps(before, after):
        """A parameter may gain a default, but not change or lose one. A private one holds only its place."""
        return before.startswith("_") or after == before or after.startswith(f"{before}=")

    before, after = by_position(old), by_position(new)
    if len(after) < len(before) or not all(map(keeps, before, after)):
        yield f"takes {after} by position, and took {before}"
    for word in old[len(before) :]:
        if word != "*" and not any(keeps(word, other) for other in new):
            yield f"has lost {word}"
    names = {word.partition("=")[0] for word in old}
    added = new[len(before) :]
    yield from (f"now needs {word}" for word in added if word.isidentifier() and word not in names)


def breaks(old, new, place="", exact=False):
    """All that `old` promises and `new` does not keep. A list is a set of names, unless it is `exact`."""
    key = place.rpartition(" ")[2]
    if isinstance(old, dict):
        for name, value in old.items():
            if name in new:
                yield from breaks(value, new[name], f"{place} {name}", exact or name == "resolved")
            else:
                yield f"{place} {name} is gone"
    elif key == "signature" or place.endswith(f" methods {key}") and not exact:
        yield from (f"{place} {fault}" for fault in signature_breaks(old, new))
    elif key == "fields":
        if any(new[i : i + 1] != [name] for i, name in enumerate(old) if not name.startswith("_")):
            yield f"{place} are {new}, and began with {old}"
    elif isinstance(old, list) and not exact and key != "required":
        yield from (f"{place} {name} is gone" for name in old if name not in new)
    elif old != new:
        yield f"{place} is {new!r}, and was {old!r}"


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("part", [*PACKAGES, "commands", "case"])
def test_all_that_was_released_still_stands(today, part):
    assert RELEASES
    for path in RELEASES:
        released = json.loads(path.read_text(encoding="utf-8"))
        assert list(breaks(released[part], today[part], f"{path.stem}: {part}")) == []


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=3, *, e=4, c=2: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_only_optional_additions_count_as_compatible(later, compatible):
    old = {"methods": {"f": signature(lambda a, b=1, *, c=2: 0)}}
    assert (list(breaks(old, {"methods": {"f": signature(later)}})) == []) == compatible
