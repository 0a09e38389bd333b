"""Text is decoded alike wherever its blocks end, and what cannot be decoded is refused with the cause."""

import codecs
from pathlib import Path

import pytest

from bilevel_lightning.core.errors import BilevelError
from bilevel_lightning.storage.text import read_text

TEXT = "é\n\n𝄞 ça\nend\n"


@pytest.fixture(params=[4, 5, 7, 2**20])
def read(request, monkeypatch):
    monkeypatch.setattr("bilevel_lightning.storage.text._BLOCK", request.param)

    def read(content):
        Path("a.txt").write_bytes(content)
        return read_text(Path("a.txt"))

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_ending_gives_the_same_text(read, ending):
    saved = TEXT.replace("\n", ending)
    assert read(saved.encode()) == TEXT
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        assert read(f"\ufeff{saved}".encode(encoding)) == read(f"\ufeff\ufeff{saved}".encode(encoding)) == TEXT
    assert read(b"") == read(codecs.BOM_UTF8) == ""


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_the_line_of_a_legacy_byte_is_named(read, ending):
    with pytest.raises(BilevelError, match=r"Line 4 of a\.txt is not UTF-8"):
        read("abc\n\nde\nçà\n".replace("\n", ending).encode("cp1252"))


def test_utf_16_needs_its_mark_and_its_end(read):
    with pytest.raises(BilevelError, match="UTF-16 without a byte-order mark"):
        read(TEXT.encode("utf-16-le"))
    with pytest.raises(BilevelError, match="is UTF-16, and is damaged or cut short"):
        read(TEXT.encode("utf-16")[:-1])
