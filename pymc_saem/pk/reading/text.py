"""Delimited text: its encoding, its separator and its records."""

import codecs
import csv
import io
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_saem.errors import DataError
from pymc_saem.pk.events import error_at
from pymc_saem.pk.reading.grid import warn
from pymc_saem.pk.reading.layout import COMMENT, HEADER_WITHIN, Block, Record, align, fit_row, header_rank, no_header
from pymc_saem.pk.reading.names import Names

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS = ",;\t| "
_SNIFFED = 400  # bytes, which are enough to tell UTF-16 with no mark
_ZEROS = 0.25  # in UTF-16 about half of the bytes are zero, and in other text none


def decode(data: bytes, encoding: str | None, source: str) -> str:
    """Decode by the user's encoding, the byte-order mark or the bytes themselves, in that order."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:_SNIFFED]
    if encoding is None and head.count(0) > _ZEROS * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len(_lines(data[: error.start].decode(encoding or "utf-8", "replace")))
        if encoding is not None:
            raise error_at(source, line, None, f"the text is not {encoding}. Pass the right encoding=.") from None
    if 0 in data:
        raise DataError(f"{source} is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    # Code pages agree on digits and separators, so a wrong guess can only misspell a label.
    warn(f"{source}, line {line}: not UTF-8, so read as Windows-1252. If labels look wrong, pass encoding=.")
    return data.decode("cp1252", "surrogateescape").translate({0xDC00 + byte: byte for byte in range(128, 256)})


def _lines(text: str) -> list[str]:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def read_text(text: str, names: Names, source: str) -> tuple[dict[int, str], Block]:
    """Give the lines skipped above the header, and the rest."""
    lines = _lines(text.replace("\ufeff", "").rstrip("\x1a\0\r\n"))
    for number, line in enumerate(lines, 1):
        if "\0" in line:
            message = "a zero byte is not text. Pass encoding=, or save the file as CSV again."
            raise error_at(source, number, None, message)
    head = [(number, line) for number, line in enumerate(lines[:HEADER_WITHIN]) if line.strip(_SEPARATORS + '"')]
    start, separator = _find_header(head, names, source)
    lines[start] = lines[start].lstrip("#@ ")
    titles = {number + 1: "above the header" for number, _ in head if number < start}
    return titles, _plain_block(lines, start, separator) or align(_records(lines, start, separator, source))


def _find_header(head: list[tuple[int, str]], names: Names, source: str) -> tuple[int, str]:
    """Among these numbered lines, give the number of the likeliest header, and its separator."""
    ranks = {}
    for at, (number, line) in enumerate(head):
        below = next((other for _, other in head[at + 1 :] if not COMMENT.match(other)), "")
        for separator in _SEPARATORS:
            complete, known = header_rank(_split(line, separator), names)
            if known:
                # A title can mention ID and time too, but it seldom has as many words as the next line has cells.
                fits = len(_split(line.lstrip("#@ "), separator)) == len(_split(below, separator)) > 1
                ranks[number, separator] = (complete, fits or separator != " ", known, not COMMENT.match(line), fits)
    if not ranks:
        raise no_header(source, head[0][1] if head else None)
    return max(ranks, key=ranks.__getitem__)


def _plain_block(lines: list[str], start: int, separator: str) -> Block | None:
    """Split with pandas' faster parser, where each line is one row and each separator ends a cell."""
    quoted = "\n".join(lines[start:]).split('"')
    inside = "".join(quoted[1::2])
    body = lines[start + 1 :]
    if not body or separator == " " or len(quoted) % 2 == 0 or separator in inside or "\n" in inside:
        return None
    header = _split(lines[start], separator)
    widths = np.array([line.count(separator) for line in body]) + 1
    ragged = widths != len(header)
    for at in np.flatnonzero(ragged):
        cells, widths[at] = fit_row(body[at].split(separator), header)
        body[at] = separator.join(cells)
    frame = pd.read_csv(
        io.StringIO("\n".join(body) + "\n"),
        sep=separator,
        names=range(len(header)),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    columns = [column.to_numpy() for _, column in frame.items()]
    return Block(start + 1, header, columns, np.arange(len(body)) + start + 2, widths, ragged)


def _split(line: str, separator: str) -> list[str]:
    line = line[: csv.field_size_limit()]
    return next(csv.reader([_spaced(line) if separator == " " else line], delimiter=separator, skipinitialspace=True))


def _spaced(line: str) -> str:
    return line.replace("\t", " ").strip()


def _records(lines: list[str], start: int, separator: str, source: str) -> Iterator[Record]:
    body = map(_spaced, lines[start:]) if separator == " " else lines[start:]
    # A comment's text never reaches the parser, where a stray quote in it would swallow the rows below.
    plain = ("#" if COMMENT.match(line) else line + "\n" for line in body)
    reader = csv.reader(plain, delimiter=separator, skipinitialspace=True)
    line = start + 1
    width = 0
    unclosed = "a quote opens here and runs on into the rows below. Close it or remove it."
    try:
        for cells in reader:
            width = width or len(cells)
            following = start + reader.line_num + 1
            if following > line + 1 and any("\n" in cell and cell.count(separator) >= width - 1 for cell in cells):
                raise error_at(source, line, None, unclosed)
            yield line, cells
            line = following
    except csv.Error:
        raise error_at(source, line, None, unclosed) from None
