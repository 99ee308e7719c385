"""From bytes to lines, whatever saved them."""

import codecs
import re
from dataclasses import dataclass

import numpy as np

from .errors import MAX_LINES, MAX_ROWS, NotAScanError, ScanError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a workbook or a ZIP archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"\x0e\x03\x13\x01": "HDF4. Convert it to HDF5",
    b"%PDF": "a PDF document",
}
_ROW_START = re.compile(r"[ \t\"]*+[-+]?\.?\d")
_CONTROLS = re.compile("[\x01-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Text:
    name: str
    lines: list[str]
    ends_line: bool  # False where the last line has no line end, as when a file is cut off

    @classmethod
    def decode(cls, name: str, data: bytes, encoding: str | None = None) -> "Text":
        text = plain_text(name, data, encoding)
        if (count := text.count("\n")) > MAX_ROWS:
            if (rows := count_rows(text)) > MAX_ROWS:
                raise ScanError(name, f"it has {rows} rows, and at most {MAX_ROWS} are read at once. Split it")
            if count > MAX_LINES:
                raise ScanError(name, f"it has {count} lines, and the limit is {MAX_LINES}")
        lines = text.split("\n")
        return cls(name, lines, ends_line=not lines[-1].strip())

    def at(self, index: int) -> str:
        return f"{self.name}, line {index + 1}"

    def opening(self, count: int = 5) -> list[str]:
        """The first lines that are not empty."""
        return [line.strip() for line in self.lines[: count + 20] if line.strip()][:count]

    def find(self, pattern: str, start: int = 0, end: int | None = None) -> int | None:
        """The index of the first line that begins with `pattern`, in any letter case."""
        match = re.compile(rf"\s*+(?:{pattern})", re.IGNORECASE).match
        return next((i for i in range(start, len(self.lines))[:end] if match(self.lines[i])), None)

    def require(self, pattern: str, what: str, start: int = 0) -> int:
        index = self.find(pattern, start)
        if index is None:
            last = max(i for i, line in enumerate(self.lines) if line.strip())
            raise ScanError(self.at(last), f"the file ends without {what}. Is it cut off?")
        return index

    def refuse_another(self, pattern: str, start: int) -> None:
        """A second header may state other units, presets or channels than the one that was read."""
        if (index := self.find(pattern, start)) is not None:
            raise ScanError(self.at(index), "a second scan begins. Give each a file of its own")


def plain_text(name: str, data: bytes, encoding: str | None = None) -> str:
    """The file's text, with one kind of line end and without the marks that editors leave."""
    for signature, kind in _BINARY.items():
        if data.startswith(signature):
            raise NotAScanError(name, f"it is {kind}")
    text = _decode(name, data, encoding)
    if len(_CONTROLS.findall(text, 0, 2000)) > 20:
        raise NotAScanError(name, "it is neither text nor HDF5")
    # Not splitlines, which also breaks at the stray bytes that old headers hold.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\0", " ").replace("\xa0", " ").rstrip("\x1a")
    if not text.strip():
        raise NotAScanError(name, "it is empty")
    return text


def count_rows(text: str) -> int:
    """The lines that hold something, less those of a header and a footer, without splitting the text."""
    codes = np.frombuffer(text.encode(errors="replace") + b"\n", dtype=np.uint8)
    ends = codes == ord("\n")
    filled = int(np.count_nonzero(ends[1:] & ~ends[:-1]))
    edges = text if len(text) < 200_000 else f"{text[:100_000]}\n{text[-100_000:].partition(chr(10))[2]}"
    lines = [line for line in edges.split("\n") if line]
    return filled - sum(not _ROW_START.match(line) for line in lines)


def _decode(name: str, data: bytes, encoding: str | None) -> str:
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding) or _wide_encoding(data[:400])
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            # Digits and separators are ASCII in every code page, so a wrong guess can only garble a title.
            return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ScanError(f"{name}, line {line}", f"it is not {encoding}, or is cut off: {error.reason}") from None


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 without a byte-order mark has a zero in every other byte."""
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
