"""A text file reads the same however it was saved."""

import codecs

import pytest

from geometry import InputError
from qnm_fem.text_files import read_text

TEXT = 'radius = "0.2 µm"\n# 20 °C\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251"]
)
def test_encoding_and_line_ends_do_not_matter(tmp_path, encoding, newline):
    path = tmp_path / "case.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT


def test_an_assumed_code_page_is_said(tmp_path, caplog):
    path = tmp_path / "case.toml"
    path.write_bytes(TEXT.encode("cp1252"))
    read_text(path)
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04abc", "save the sheet as CSV"),
        (b"\x7fELF\x00\x00\x01\x00\x00\xff", "not a text file"),
        (codecs.BOM_UTF16_LE + b"a\x00b", "breaks off"),
        (b"1" * 1001, "larger than the limit"),
    ],
    ids=["workbook", "binary", "truncated", "large"],
)
def test_what_is_no_text_is_refused_by_name(tmp_path, content, cause):
    path = tmp_path / "gold.csv"
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"gold.csv: .*{cause}"):
        read_text(path, max_bytes=1000)


def test_a_wrong_path_gets_a_remedy(tmp_path):
    (tmp_path / "gold.csv").touch()
    with pytest.raises(InputError, match='Did you mean "gold.csv"'):
        read_text(tmp_path / "glod.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
