"""A text file is read as it was written, or the user is told."""

import codecs
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy import InputError
from simstudy.files.text import first_text, read_text

NAMES = (
    *("Þorskur vorrall", "Ýsa haustrall", "Árnes", "Tråltokt Ø", "Høst", "ÅLESUND", "Færøerne"),
    *("Évhoé", "Pélagique cœur", "Île d'Yeu", "Sète à l'été", "Grønland 60°N", "IBTS_Q1"),
)
MARKED = ("utf-8-sig", "utf-16", "utf-32")
COMMENTS = ("", "# coding: cp1252\n", "# charset=utf-16\n", "#########\n#-------\n")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "survey.dat"


def survey(name, rows=20, cell="12.5", separator=" "):
    row = separator.join(["1", *[cell] * 5]) + "\n"
    return f"surveys\n101\n{name}\n2001 {2000 + rows}\n1 1 0.5 0.5\n1 5\n" + row * rows


@settings(max_examples=300)
@given(
    st.sampled_from(NAMES),
    st.sampled_from(COMMENTS),
    st.integers(1, 200),
    st.sampled_from(["-1", "NA", "0", "0.125", "1e-05", '"1,5"', "48213.77"]),
    st.sampled_from([" ", "\t", ",", ";"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([*MARKED, "utf-8", "utf-16-le", "cp1252"]),
)
def test_no_encoding_is_misread_in_silence(path, name, comment, rows, cell, separator, end, codec):
    text = comment + survey(name, rows, cell, separator)
    path.write_bytes(text.replace("\n", end).encode(codec))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read = read_text(path)
        except InputError as error:
            assert codec not in MARKED and not text.isascii()
            assert "byte-order mark" in str(error)
            return
    if caught:
        assert codec in ("utf-8", "cp1252") and not text.isascii()
        assert read == text.encode(codec).decode("cp1252")
    else:
        assert read == text and (codec != "cp1252" or text.isascii())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*code page")
def test_usual_names_are_read_without_a_byte_order_mark(path, encoding):
    for text in (comment + survey(name) for name in NAMES for comment in COMMENTS):
        path.write_bytes(text.encode(encoding))
        assert read_text(path) == text


@pytest.mark.parametrize(
    ("raw", "text"),
    [
        (b"", ""),
        (codecs.BOM_UTF8, ""),
        (b"1\n", "1\n"),
        (b"-1,-1\r\n\x1a\0\0\0\0", "-1,-1\n"),
        (codecs.BOM_UTF16_BE + "Ø\n".encode("utf-16-be"), "Ø\n"),
    ],
)
def test_very_short_files(path, raw, text):
    path.write_bytes(raw)
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("name", "encoding"), [("Øst", "cp850"), ("Øst.", "cp850"), ("a", "utf-16-be"), ("\0", "ascii")]
)
def test_what_is_not_in_a_known_encoding_is_refused(path, name, encoding):
    path.write_bytes(survey(name).encode(encoding))
    with pytest.raises(InputError, match=r"survey\.dat: it is not text, or its encoding"):
        read_text(path)


def test_a_code_page_can_be_refused_wherever_its_first_letter_lies(path):
    path.write_bytes((survey("trawl", 5000) + "Høst\n").encode("cp1252"))
    with pytest.raises(InputError, match=r"line 5007.*Windows-1252; save it as UTF-8"):
        read_text(path, guess_code_page=False)


@pytest.mark.parametrize("encoding", ["utf-8", *MARKED])
def test_a_glance_may_end_within_a_letter(path, encoding):
    text = survey("Árnes") + "Þórshöfn Árnes\n" * 20
    path.write_bytes(text.encode(encoding))
    for size in range(800, 880, 4):
        start = first_text(path, size)
        assert "Árnes" in start and text.startswith(start)
