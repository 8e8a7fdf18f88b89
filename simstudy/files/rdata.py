"""R's serialization, versions 2 and 3 ("R Internals", section 1.8).

Vectors, lists and environments are kept. Code is stepped over.
"""

import bz2
import codecs
import gzip
import lzma
import struct
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.limits import LIMITS

Kind = Literal["null", "numbers", "strings", "list", "environment", "symbol", "opaque"]

_NA_INTEGER = -(2**31)


@dataclass(eq=False, repr=False, slots=True)
class RObject:
    """`value` is an array, a list of strings or objects, an environment's variables, or a name.

    Functions, calls, byte code and pointers are `opaque`, and keep nothing.
    """

    kind: Kind
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> "RObject":
        return self.attributes.get(name, NULL)

    @property
    def strings(self) -> list[str]:
        """The elements of a character vector, with NA as R prints it. Other objects have none."""
        return ["NA" if s is None else s for s in self.value] if self.kind == "strings" else []

    @property
    def numbers(self) -> Floats:
        """The elements of a logical, integer or double vector, with NaN for NA."""
        if self.kind != "numbers":
            return np.empty(0)
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        with np.errstate(invalid="ignore"):
            is_na = (
                np.isnan(self.value) if self.value.dtype.kind == "f" else self.value == _NA_INTEGER
            )
            return np.where(is_na, np.nan, self.value)

    @property
    def array(self) -> Floats:
        """The numbers in the shape of the attribute `dim`, if that fits them."""
        numbers, dim = self.numbers, self.attribute("dim").numbers
        is_shape = 0 < len(dim) < 8 and ((dim >= 0) & (dim < 2**31) & (np.floor(dim) == dim)).all()
        if numbers.size and is_shape and dim.prod() == numbers.size:
            return numbers.reshape(dim.astype(int), order="F")
        return numbers

    @property
    def classes(self) -> list[str]:
        return self.attribute("class").strings

    def items(self) -> Iterator[tuple[str, "RObject"]]:
        """The elements of a list or an environment. One without a name has an empty one."""
        if self.kind == "environment":
            yield from self.value.items()
        elif self.kind == "list":
            names = self.attribute("names").strings
            for at, element in enumerate(self.value):
                yield names[at] if at < len(names) else "", element

    def __getitem__(self, name: str) -> "RObject":
        """The first element of that name, or NULL."""
        return next((element for label, element in self.items() if label == name), NULL)


NULL = RObject("null")


_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_SAVE_AGAIN = 'in R, load it and save the fit with saveRDS(fit, "fit.rds")'
_OTHER_FORMATS = {
    b"\x28\xb5\x2f\xfd": f"it is compressed with zstd, which is not supported; {_SAVE_AGAIN}",
    b"PK\x03\x04": "it is a zip archive; unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the file with `git lfs pull`",
}
_CHUNK = 2**22


def unpacked(path: Path, most_bytes: int) -> bytearray:
    """The file's content, cut off after `most_bytes`."""
    content = bytearray()
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    for mark, cause in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path}: {cause}")
    opener = next(
        (open_with for mark, open_with in _OPENERS.items() if start.startswith(mark)), open
    )
    try:
        with opener(path, "rb") as stream:
            while chunk := stream.read(min(_CHUNK, most_bytes - len(content))):
                content += chunk
    except (OSError, EOFError, MemoryError, lzma.LZMAError, zlib.error) as error:
        raise InputError(
            f"{path}: it is damaged or incomplete, and cannot be unpacked ({error}); copy it again"
        ) from None
    return content


def split_header(path: Path, content: bytearray) -> tuple[bool, str, int]:
    """Whether `save` wrote it, the byte order for `struct`, and where the stream begins."""
    is_workspace = content[:2] == b"RD" and content[2:3] in b"XAB" and content[3:4].isdigit()
    start = 5 * is_workspace
    encoding = bytes(content[start : start + 2])
    if is_workspace and content[4:5] == b"\r":
        raise InputError(f"{path}: a transfer has changed its line ends; copy it again as binary")
    if encoding == b"A\n":
        raise InputError(f"{path}: it was saved with ascii = TRUE; {_SAVE_AGAIN}")
    if encoding not in (b"X\n", b"B\n"):
        raise InputError(
            f"{path}: it is neither a stock's folder nor a file that R saved (.RData or .rds), "
            "nor an ASAP3 input file"
        )
    return is_workspace, ">" if encoding == b"X\n" else "<", start + 2


Reading = Generator[Any, Any, Any]
"""It yields the reading of each part, and is sent that part. Python's stack never grows."""


class Type(IntEnum):
    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    REPEAT = 243
    REPEATED = 244
    NULL = 254
    REFERENCE = 255


_PAIRS = (Type.PAIRLIST, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS)
_CODE_PAIRS = (Type.PAIRLIST, Type.CALL, Type.PAIRLIST_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES)
_NUMBERS: dict[int, str] = {Type.LOGICAL: "i4", Type.INTEGER: "i4", Type.DOUBLE: "f8"}
_SKIPPED_BYTES: dict[int, int] = {Type.COMPLEX: 16, Type.RAW: 1, Type.SPECIAL: 1, Type.BUILTIN: 1}
# R's own environments and markers have no content; packages and namespaces have only a name.
_MARKERS, _NAMED = (241, 242, 250, 251, 252, 253), (247, 248, 249)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_IS_LATIN_1, _IS_UTF_8 = 1 << 14, 1 << 15
_LONGEST_SEQUENCE = 100_000
_OPAQUE = RObject("opaque")


def read_r_file(path: Path) -> dict[str, RObject]:
    """The objects that `save` wrote, by name, or the one of `saveRDS`, whose name is empty."""
    split_header(path, unpacked(path, 16))
    content = unpacked(path, LIMITS["unpacked bytes"] + 1)
    is_workspace, byte_order, start = split_header(path, content)
    stream = _Stream(path, content, byte_order, start)
    stream.check_limit("unpacked bytes", len(content))
    root = stream.read_all()
    return dict(root.items()) if is_workspace else {"": root}


class _Stream:
    def __init__(self, path: Path, content: bytearray, byte_order: str, position: int) -> None:
        self.path, self.content, self.position = path, memoryview(content), position
        self.byte_order, self.integer_format = byte_order, struct.Struct(f"{byte_order}i")
        self.references: list[RObject] = []
        self.native_encoding = "cp1252"
        self.objects = 0

    def damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self.path}, byte {self.position:,} once unpacked: the file is damaged: {cause}"
        )

    def check_limit(self, what: str, count: int) -> None:
        if count > LIMITS[what]:
            raise InputError(
                f"{self.path}: it is past the limit of {LIMITS[what]:,} {what}; "
                'in R, save the fit alone, with saveRDS(fit, "fit.rds")'
            )

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.content) - self.position:
            raise self.damaged("it ends too early")
        self.position += size
        return self.content[self.position - size : self.position]

    def integer(self) -> int:
        return self.integer_format.unpack(self.take(4))[0]

    def length(self) -> int:
        length = self.integer()
        if length == -1:
            length = (self.integer() % 2**32 << 32) + self.integer() % 2**32
        if not 0 <= length <= len(self.content) - self.position:
            raise self.damaged(f"a vector cannot have {length:,} elements")
        return length

    def read_all(self) -> RObject:
        version, _, _ = self.integer(), self.integer(), self.integer()
        if version not in (2, 3):
            raise InputError(f"{self.path}: its serialization version is {version}, not 2 or 3")
        if version == 3:
            name = bytes(self.take(self.integer())).decode("ascii", "replace").lower()
            with suppress(LookupError, ValueError):
                if name.startswith(("cp", "iso")):
                    self.native_encoding = codecs.lookup(name).name
        stack, part = [self.item()], None
        while stack:
            try:
                stack.append(stack[-1].send(part))
            except StopIteration as finished:
                stack.pop()
                part = finished.value
                continue
            part, self.objects = None, self.objects + 1
            self.check_limit("levels of nesting", len(stack))
            self.check_limit("R objects", self.objects)
        assert isinstance(part, RObject)
        return part

    def item(self, flags: int | None = None) -> Reading:
        flags = self.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind == Type.NULL:
            return NULL
        if kind in _MARKERS:
            return _OPAQUE
        if kind == Type.REFERENCE:
            number = flags >> 8 or self.integer()
            if not 0 < number <= len(self.references):
                raise self.damaged("it refers to an object that it does not hold")
            return self.references[number - 1]
        if kind == Type.SYMBOL:
            self.references.append(RObject("symbol", self.string(self.integer()) or ""))
            return self.references[-1]
        if kind in _NAMED:
            self.integer()
            for _ in range(self.length()):
                yield self.item()
            self.references.append(_OPAQUE)
            return _OPAQUE
        if kind in _PAIRS:
            return (yield from self.pairs(flags))
        if kind == Type.ENVIRONMENT:
            return (yield from self.environment())
        if kind == Type.ALTREP:
            return (yield from self.alternative_representation())
        result = yield from self.content_of(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            result.attributes = dict((yield self.item()).items())
        return result

    def content_of(self, kind: int, flags: int) -> Reading:
        if kind in _NUMBERS:
            dtype = np.dtype(self.byte_order + _NUMBERS[kind])
            return RObject(
                "numbers", np.frombuffer(self.take(self.length() * dtype.itemsize), dtype)
            )
        if kind == Type.STRING:
            return RObject("strings", [self.string(flags)])
        if kind == Type.CHARACTER:
            length = self.length()
            self.objects += length
            self.check_limit("R objects", self.objects)
            return RObject("strings", [self.string(self.integer()) for _ in range(length)])
        if kind in (Type.LIST, Type.EXPRESSION):
            elements = []
            for _ in range(self.length()):
                elements.append((yield self.item()))
            return RObject("list", elements)
        if kind in _SKIPPED_BYTES:
            self.take(self.length() * _SKIPPED_BYTES[kind])
        elif kind == Type.BYTE_CODE:
            self.integer()
            yield self.byte_code()
        elif kind in (Type.POINTER, Type.WEAK_REFERENCE):
            self.references.append(_OPAQUE)
            for _ in range(2 if kind == Type.POINTER else 0):
                yield self.item()
        elif kind != Type.S4:
            raise self.damaged(f"R has no type {kind}")
        return RObject("opaque")

    def string(self, flags: int) -> str | None:
        if flags & 0xFF != Type.STRING:
            raise self.damaged("a string is missing")
        if (size := self.integer()) == -1:
            return None
        raw = bytes(self.take(size))
        if flags & _IS_LATIN_1:
            return raw.decode("cp1252", "replace")
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return raw.decode("utf-8" if flags & _IS_UTF_8 else self.native_encoding, "replace")

    def pairs(self, flags: int) -> Reading:
        """A pairlist as a named list. A promise gives the value that it had, if it had one."""
        kind, names, elements = flags & 0xFF, [], []
        while True:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else NULL
            names.append(tag.value if tag.kind == "symbol" else "")
            elements.append((yield self.item()))
            flags = self.integer()
            if flags & 0xFF not in _PAIRS:
                break
        yield self.item(flags)
        if kind == Type.PAIRLIST:
            return RObject("list", elements, {"names": RObject("strings", names)})
        return elements[0] if kind == Type.PROMISE else _OPAQUE

    def environment(self) -> Reading:
        # Its variables may refer to it.
        environment = RObject("environment", {})
        self.references.append(environment)
        self.integer()
        yield self.item()
        frame = yield self.item()
        hash_table = yield self.item()
        environment.attributes = dict((yield self.item()).items())
        for bucket in (frame, *(hash_table.value if hash_table.kind == "list" else ())):
            if bucket.kind == "list":
                environment.value.update(bucket.items())
        return environment

    def alternative_representation(self) -> Reading:
        """Read an ALTREP: a sequence such as 1:10, numbers as strings, or a wrapped vector."""
        info = yield self.item()
        state = yield self.item()
        attributes = dict((yield self.item()).items())
        name = next((part.value for _, part in info.items() if part.kind == "symbol"), "")
        inner = next((part for _, part in state.items()), NULL)
        result = _OPAQUE
        if name.startswith("wrap_"):
            result = inner
        elif name in ("compact_intseq", "compact_realseq") and len(state.numbers) == 3:
            length, first, step = state.numbers
            if abs(first) < 1e18 and abs(step) == 1 and self.may_expand(length):
                result = RObject("numbers", first + step * np.arange(int(length)))
        elif name == "deferred_string" and self.may_expand(inner.numbers.size):
            strings = [None if np.isnan(number) else f"{number:.15g}" for number in inner.numbers]
            result = RObject("strings", strings)
        return RObject(result.kind, result.value, attributes)

    def may_expand(self, length: float) -> bool:
        """Whether a compact vector is short enough to expand. No part of a fit is a vast one."""
        if not 0 <= length <= _LONGEST_SEQUENCE:
            return False
        self.objects += int(length)
        self.check_limit("R objects", self.objects)
        return True

    def byte_code(self) -> Reading:
        """Step over byte code: first the instructions, and then the constants."""
        yield self.item()
        for _ in range(self.length()):
            kind = self.integer()
            yield self.byte_code() if kind == Type.BYTE_CODE else self.constant(kind)

    def constant(self, kind: int) -> Reading:
        """Step over a constant of byte code. Calls have their own layout there, and may repeat."""
        while kind in (*_CODE_PAIRS, Type.REPEATED):
            if kind == Type.REPEATED:
                _, kind = self.integer(), self.integer()
            if kind in (Type.PAIRLIST_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES):
                yield self.item()
            yield self.item()
            yield self.constant(self.integer())
            kind = self.integer()
        if kind == Type.REPEAT:
            self.integer()
        else:
            yield self.item()
