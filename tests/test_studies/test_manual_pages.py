"""The manual's links lead somewhere, and its generated pages are those of today's code."""

import re
from importlib import import_module
from pathlib import Path

import pytest

from studies import load_case
from studies.manual import api, gallery

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(path):
    return re.sub(r"^```.*?^```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", x.lower()).replace(" ", "-") for x in headings}


def links(path):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(path)):
        yield (path.parent / file).resolve() if file else path.resolve(), anchor


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{page.name}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    assert {x.resolve() for x in PAGES[1:]} - {file for file, _ in links(PAGES[0])} == set()
    pictures = {x.resolve() for x in (ROOT / "docs").rglob("*.png")}
    assert pictures - {file for page in PAGES for file, _ in links(page)} == set()


def test_every_public_name_has_an_entry_with_a_docstring():
    found = {name: x for objects in api.public_objects().values() for name, x in objects.items()}
    assert set(found) == {name for package in api.PACKAGES for name in import_module(package).__all__}
    assert [name for name, x in found.items() if not x.docstring] == []


def test_the_api_reference_is_current():
    stale = [path.name for path, text in api.pages().items() if path.read_text(encoding="utf-8") != text]
    assert stale == [], "Run `make api`."


@pytest.mark.parametrize("name", gallery.DEVICES)
def test_a_device_of_the_gallery_has_default_keys_and_its_row(name):
    request = load_case(gallery.example_path(name)).request
    default = type(request)(near=1.0)
    assert (request.tolerance, request.numerics) == (default.tolerance, default.numerics)

    (row,) = (x for x in prose(gallery.PAGE).splitlines() if x.startswith(f"| [`{name}`]"))
    exact = complex(*gallery.wanted_mode(name)["energy_ev"])
    assert row.split(" | ")[5] == gallery.resonance(exact, request.unit)
