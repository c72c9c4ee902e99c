"""Reading a CSV file as spreadsheets save it: any encoding, separator and decimal mark."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

SEPARATORS = ",;\t|"
MAX_HEADER_LINE = 100
MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "none", "null"}
YES = {"true", "yes", "y", "t", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
NO = {"false", "no", "n", "f", "0", "0.0", "0,0", "falsch", "faux", "falso", "onwaar"}
DASHES = str.maketrans(dict.fromkeys("−‐‑‒–—﹣－", "-"))
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\x00"))


@dataclass(frozen=True)
class Field:
    """One value in a file, which knows its place for the sake of messages."""

    path: Path
    line: int
    column: str
    raw: str

    def error(self, fix: str) -> ValueError:
        shown = self.raw if len(self.raw) <= 60 else self.raw[:60] + "…"
        return ValueError(f"{self.path}, line {self.line}: {self.column} is {shown!r}: {fix}")

    @property
    def text(self) -> str:
        if re.search("[\udc80-\udcff]", self.raw):
            raise self.error("this is not UTF-8; save as CSV UTF-8, or give the encoding, such as 'cp1252'")
        # Both '=x and ="x" are ways to keep a spreadsheet from interpreting a value.
        text = re.sub(r"""^="(.*)"$|^'([^']+)'$|^\'""", r"\1\2", self.raw)
        return " ".join(unicodedata.normalize("NFC", text).split())

    def flag(self) -> bool:
        if self.text.casefold() not in YES | NO:
            raise self.error("write TRUE or FALSE")
        return self.text.casefold() in YES

    def readings(self) -> dict[str, float]:
        """The number under each decimal mark that can make sense of it. A final * or % is set aside."""
        text = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹]", "^", self.text)).translate(DASHES)
        text = text.casefold().rstrip("*% ").replace("∞", "inf")
        if text in MISSING or re.fullmatch("[+-]?inf(inity)?", text):
            return dict.fromkeys(".,", math.nan if text in MISSING else float(text))
        readings = {}
        for mark, other in (".,", ",."):
            grouped = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"
            pattern = rf"([+-]?)(?=[{mark}]?\d)({grouped}|\d*)(?:[{mark}](\d*))?(?:[ed]([+-]?\d+))?"
            if match := re.fullmatch(pattern, text):
                sign, whole, fraction, exponent = match.groups("0")
                whole = re.sub(r"\D", "", whole)
                readings[mark] = float(f"{sign}{whole}.{fraction}e{exponent}")
        return readings

    def number(self, decimal: str | None) -> float:
        readings = self.readings()
        if not readings:
            raise self.error("write a number, such as -1.5e-3")
        if decimal is None and len(set(map(repr, readings.values()))) > 1:
            raise self.error(
                f"this is {readings['.']:g} or {readings[',']:g}; give decimal='.' or decimal=','"
            )
        if decimal is not None and decimal not in readings:
            raise self.error(f"other numbers have the decimal mark {decimal!r}; use one mark throughout")
        return readings[decimal or next(iter(readings))]


def decimal_mark(numbers: Iterable[Field], separator: str) -> str | None:
    """The decimal mark, if the file shows it: 1,5 and 0.125 do, but 1,234 does not."""
    readings = [(field.raw, field.readings()) for field in numbers]
    for _, reading in readings:
        if len(reading) == 1:
            return next(iter(reading))
    return "." if separator == "," and not any("," in raw for raw, _ in readings) else None


def read_rows(
    path: Path, is_header: Callable[[list[str]], bool], wanted: str, encoding: str | None
) -> tuple[str, list[tuple[int, list[str]]]]:
    """The separator, and the rows that are not empty from the header on, each with its line number."""
    lines = io.StringIO(_decode(path, encoding).translate(INVISIBLE), newline=None).readlines()
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE) if lines else None
    for start, line in enumerate(lines[:MAX_HEADER_LINE]):
        for separator in declared[1] if declared else SEPARATORS:
            # A header's quoted name may be wrapped over lines.
            head = (text[:10_000] for text in lines[start : start + 10])  # within csv's limit on a field
            header = next(csv.reader(head, delimiter=separator, skipinitialspace=True), [])
            if line.strip() and is_header(header):
                return separator, list(_rows(path, lines, start, separator))
    first = next(((number, line) for number, line in enumerate(lines, 1) if line.strip()), None)
    found = f"line {first[0]} is {first[1].strip()[:80]!r}" if first else "the file is empty"
    raise ValueError(f"{path}: found no header ({found}); it needs {wanted}")


def _rows(path: Path, lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    # Space after a closing quote is harmless, but the strict reader, which notices an open quote, refuses it.
    trimmed = (re.sub(f'" +(?={re.escape(separator)}|$)', '"', line) for line in lines[start:])
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        found = lines[line - 1].strip()[:80]
        raise ValueError(f"{path}, line {line}: cannot split {found!r} ({error}): check its quotes") from None


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive: save the sheet as CSV")
    try:
        # Bytes of an unknown code page matter only in a value that is used, where Field refuses them.
        return data.decode(encoding or json.detect_encoding(data), "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path}: cannot read it as {encoding or 'Unicode'} ({error}): save it as CSV UTF-8"
        ) from None
