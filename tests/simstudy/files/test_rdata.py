"""R's serialization, on files that R wrote, on ones written here, and on damaged ones."""

import bz2
import gzip
import lzma
import math
import random
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import InputError
from simstudy.files.rdata import read_r_file
from simstudy.limits import LIMITS
from tests.support import R_FILES

KINDS = gzip.decompress((R_FILES / "kinds.rds").read_bytes())
HEADER = b"X\n" + struct.pack(">iii", 2, 0x040300, 0x020300)
NULL = struct.pack(">i", 254)


def string(text):
    return struct.pack(">ii", 9 | 1 << 15, len(text.encode())) + text.encode()


def serialized(value):
    """A dict as a named list, a str as a character vector, and a list as a double vector."""
    if isinstance(value, str):
        return struct.pack(">ii", 16, 1) + string(value)
    if isinstance(value, list):
        return struct.pack(f">ii{len(value)}d", 14, len(value), *value)
    names = struct.pack(">ii", 16, len(value)) + b"".join(map(string, value))
    attribute = struct.pack(">ii", 2 | 1 << 10, 1) + string("names") + names + NULL
    elements = b"".join(map(serialized, value.values()))
    return struct.pack(">ii", 19 | 1 << 9, len(value)) + elements + attribute


def plain(found):
    if found.kind == "list":
        return {name: plain(each) for name, each in found.items()}
    return found.strings[0] if found.kind == "strings" else found.numbers.tolist()


def read(folder, content):
    (folder / "file").write_bytes(content)
    return read_r_file(folder / "file")


@pytest.mark.parametrize(("file", "name"), [("kinds.rds", ""), ("kinds-version-2.RData", "kinds")])
def test_data_are_kept_and_code_is_stepped_over(file, name):
    kinds = read_r_file(R_FILES / file)[name]
    numbers = {
        "numbers": [1.5, math.nan, -math.inf],
        "whole": [3, math.nan],
        "flags": [1, math.nan, 0],
        "sequence": [5, 6, 7, 8, 9],
        "sorted": [1, 2],
        "levels": [1, 2, 1],
        "last": [42],
    }
    for key, expected in numbers.items():
        np.testing.assert_array_equal(kinds[key].numbers, expected)
    assert kinds["words"].strings == ["cod", "NA", "Ø", "å"]
    assert kinds["deferred"].strings == ["1", "2", "3"]
    assert kinds["table"].array.tolist() == [[1, 3, 5], [2, 4, 6]]
    assert kinds["levels"].attribute("levels").strings == ["AR", "ID"]
    assert kinds["loop"]["self"]["self"]["value"].numbers == [7]
    code = ("compiled", "call", "formula", "builtin", "namespace", "pointer")
    assert {kinds[key].kind for key in code} | {kinds["loop"]["unevaluated"].kind} == {"opaque"}


@given(
    st.recursive(
        st.text() | st.lists(st.floats(allow_nan=False)),
        lambda own: st.dictionaries(st.text(), own),
    ),
    st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]),
)
def test_any_value_reads_back_under_any_compression(tmp_path_factory, value, compress):
    content = compress(HEADER + serialized(value))
    assert plain(read(tmp_path_factory.mktemp("r"), content)[""]) == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "neither a stock's folder nor a file that R saved"),
        (b"RDA3\nA\n3\n", "ascii = TRUE"),
        (b"RDX3\r\nX\r\n", "line ends"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (b"version https://git-lfs", "Git LFS"),
        (gzip.compress(KINDS)[:-99], "damaged or incomplete"),
        (KINDS[:-9], r"byte [\d,]+ .*ends too early"),
        (HEADER + struct.pack(">ii", 14, 2**31 - 1), "cannot have 2,147,483,647 elements"),
        (HEADER + struct.pack(">ii", 19, 1) * 3000 + NULL, "2,000 levels of nesting"),
        (HEADER + struct.pack(">i", 255 | 5 << 8), "an object that it does not hold"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"file.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("limit", ["unpacked bytes", "R objects"])
def test_a_small_file_cannot_unpack_without_limit(tmp_path, monkeypatch, limit):
    content = gzip.compress(HEADER + struct.pack(">ii", 19, 5000) + NULL * 5000)
    assert len(read(tmp_path, content)[""].value) == 5000
    monkeypatch.setitem(LIMITS, limit, 1000)
    with pytest.raises(InputError, match=f"limit of 1,000 {limit}"):
        read(tmp_path, content)


def test_fuzzed_files_are_read_or_refused(tmp_path):
    rng, refused = random.Random(1), 0
    words = [struct.pack(">i", each) for each in (*range(-1, 27), *range(238, 256), 2**31 - 1)]
    for _ in range(2500):
        content = bytearray(KINDS)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content[at : at + rng.choice([0, 1, 4, 4, 40])] = rng.choice([*words, rng.randbytes(1)])
        try:
            read(tmp_path, content)
        except InputError:
            refused += 1
    assert 1000 < refused < 2500
