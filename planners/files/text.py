"""Tables of numbers in text, as editors, spreadsheets, NumPy and MATLAB save them."""

import codecs
import csv
import re
import unicodedata
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from tsa_gym.arrays import Array

Line = tuple[int, str]  # its number in the file, and its text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SEPARATORS = re.compile(r"""[\s,;|"']+""")
_LITERAL = re.compile(r"\s*(\w+\s*=\s*)?([\w.]+\()?\[(?P<body>[^\[\]]*)\][)';\s]*")
_REMARK = re.compile(r"#(?!DIV/0|N/A|NAME|NULL|NUM!|REF!|VALUE!|#+[,;])|%|//")  # not Excel's errors
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


class Table(NamedTuple):
    """The numbers, and each column's name in lower case if a header gives them."""

    values: Array
    names: list[str]


def read_tables(content: bytes) -> list[Table]:
    """The ways to read the text: two if its commas could be either separators or decimal marks."""
    header, lines = _split_header(_lines(decode(content)))
    body = "\n".join(text for _, text in lines)
    if not re.search("[,;]", body) and re.search(r"\d +[-+.\d]", body):  # tabs mixed with spaces
        lines = [(number, " ".join(text.split())) for number, text in lines]
        body = body.replace("\t", " ")
    delimiters: list[str] = [next((mark for mark in ";\t|," if mark in body), " ")]
    if delimiters == [","] and not re.search(r'[."]|,\s|,$|(^|\s),', body):
        delimiters.append(" ")
    tables, errors = [], []
    for delimiter in delimiters:
        try:
            tables.append(_table(header, lines, delimiter))
        except ValueError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    return tables


def decode(content: bytes) -> str:
    """The text, in whichever encoding, with look-alikes of digits and signs made plain."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every legacy code page, so the choice can only garble a title.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not text, or is damaged. Save it as CSV or .npy.")
    # NFKC would turn a superscript into a plain digit, and so 10² into 102.
    text = re.sub("[²³¹⁰-⁹]", "^", text.rstrip("\0"))
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _lines(text: str) -> list[Line]:
    """The lines that hold anything, without trailing comments or the brackets of an array."""
    if literal := _LITERAL.fullmatch(text):
        body = literal["body"]
        text = body.replace(";", "\n") if ";" in body else body.replace("\n", " ")
        text = re.sub(r"[^\S\n]+", " ", text.replace(",", " "))
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if _is_numeric(before_comment := re.split(r"\s(#\s|%\s|//)", line)[0]):
            line = before_comment
        if _SEPARATORS.sub("", line):
            lines.append((number, line.strip(" ")))
    return lines


def _is_numeric(line: str) -> bool:
    words = [word for word in _SEPARATORS.split(line) if word]
    return bool(words) and all(_NUMBER.fullmatch(word) for word in words)


def _without_labels(line: str) -> str:
    """A row of numbers, less a name before them or a note after them; any other line as it is."""
    bare = re.sub(r'^"?[^\W\d][^\s,;:=]*\s*[,;:=\s]\s*', "", line)
    bare = re.sub(r'[,;\t|]\s*"?[^\W\d]\D*$', "", bare)
    return bare if _is_numeric(bare) else line


def _split_header(lines: list[Line]) -> tuple[Line | None, list[Line]]:
    """The last line above the numbers, and the lines from there on that are not remarks."""
    if not any(_is_numeric(text) for _, text in lines):
        lines = [(number, _without_labels(text)) for number, text in lines]
    first = next((i for i, (_, text) in enumerate(lines) if _is_numeric(text)), None)
    if first is None:
        for number, text in lines[-1:]:
            for word in filter(None, _SEPARATORS.split(text)):
                if not _NUMBER.fullmatch(word) and re.search(r"\d", text):
                    _number(word, number)
        raise ValueError("it has no numbers. Give a row or a column of them.")
    if re.fullmatch(r"[,;\t]0", lines[first][1]) and first + 1 < len(lines):
        first += 1  # the header that pandas gives a column with no name
    rows = [line for line in lines[first:] if not _REMARK.match(line[1])]
    while not re.search(r"\d", rows[-1][1]) and not _is_numeric(rows[-1][1]):
        rows.pop()  # a closing remark
    return lines[first - 1] if first else None, rows


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"it cannot be read as a table ({error}). Save it as CSV.") from None
    return [cell.strip().strip("'") for cell in cells]


def _table(header: Line | None, lines: list[Line], delimiter: str) -> Table:
    rows = {number: _cells(text, delimiter) for number, text in lines}
    width = max(len(cells) for cells in rows.values())
    used = sorted({j for row in rows.values() for j, cell in enumerate(row) if cell})
    names = _cells(_REMARK.sub("", header[1], count=1), delimiter) if header else []
    if header and len(names) == width > 1 and not _REMARK.match(header[1]):
        numeric = [_is_numeric(name) for name in names]
        if numeric[0] or (delimiter != " " and names[0] and any(numeric)):
            rows = {header[0]: names} | rows  # no header, but a first row with a mistake in it
    for number, row in rows.items():  # one blank marks a short row, however much it lacks
        present = bisect_left(used, len(row))
        rows[number] = [row[j] for j in used[:present]] + [""] * (present < len(used))
    _refuse_grouped_digits(rows)
    values = [[_number(cell, number) for cell in row] for number, row in rows.items()]
    return Table(np.array(values), [names[j].lower() for j in used] if len(names) >= width else [])


def _refuse_grouped_digits(rows: dict[int, list[str]]) -> None:
    """A comma inside a cell is a decimal mark only if nothing suggests that it groups digits."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if commas and (
        any("." in cell for _, cell in cells) or all(_GROUPED.fullmatch(c) for _, c in commas)
    ):
        raise ValueError(
            f"the comma in {commas[0][1][:40]!r} on line {commas[0][0]} is ambiguous: it may be a "
            "decimal mark or a separator. Use decimal points throughout, and no digit grouping."
        )


def _number(cell: str, line: int) -> float:
    if not cell:
        raise ValueError(f"line {line} lacks a value. Give every row the same number of values.")
    plain = cell.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{cell[:40]!r} on line {line} is not a number. Correct or remove it.")
    value = float(plain.lower().replace("d", "e"))
    if not np.isfinite(value):
        raise ValueError(f"line {line} has {cell!r}; every value must be finite.")
    return value
