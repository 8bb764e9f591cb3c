"""Opening a source, whatever its format, as unchecked cells under the user's own headers."""

import io
import logging
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from jaxsearch.data import containers
from jaxsearch.data.binary import READERS
from jaxsearch.data.containers import decompressed, format_of, member_names, reading, unzipping
from jaxsearch.data.delimited import best_header, split
from jaxsearch.data.layout import MARGIN, body, fold, header_score
from jaxsearch.data.schema import Source, Table, setting
from jaxsearch.data.text import decode
from jaxsearch.errors import InputError, listing, suggest

logger = logging.getLogger(__name__)

_EXCEL_ENGINES = {containers.XLSX: "openpyxl", containers.XLS: "xlrd"}
_DOCUMENTATION = re.compile(r"read_?me|lisez|licen[cs]e|codebook|dictionar|metadata|^meta_|notes?\b", re.IGNORECASE)


class _ForeignFormatError(InputError):
    """The file is of a kind that is never read, such as a PDF."""


@dataclass(frozen=True)
class Document:
    """What a source holds: decoded text, a workbook's sheets as grids numbered by line, or a frame with headers."""

    origin: str
    text: str | None = None
    sheets: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    frame: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()

    def matches(self, wanted: Collection[str]) -> int:
        """Count the wanted names in the best header."""
        if self.text is not None:
            return best_header(self.text, wanted)[0][0]
        if self.frame is not None:
            return header_score([*self.frame.columns, *self.frame.index.names], wanted)[0]
        return max((max(_header_scores(grid, wanted))[0] for grid in self.sheets.values()), default=0)


def load(source: Source, wanted: Collection[str], name: str) -> tuple[Table, str | None]:
    """Return a source's cells and, for text, its delimiter. `wanted` holds the folded headers to look for."""
    return cells_of(open_document(source, wanted, name), wanted, name)


def cells_of(document: Document, wanted: Collection[str], name: str) -> tuple[Table, str | None]:
    """Return the rows under the header that best matches `wanted` and, for text, the delimiter."""
    if document.text is not None:
        return split(document.text, wanted, document.origin)
    if (frame := document.frame) is None:
        return _from_sheets(document, wanted, name), None
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), document.origin), None


def open_document(source: Source, wanted: Collection[str], name: str) -> Document:
    """Read a source. In an archive or an R workspace, take the member that has the most of the `wanted` headers."""
    if isinstance(source.content, pd.DataFrame):
        return Document(f"the {name} table", frame=source.content)
    path = Path(source.content)
    with reading(path):
        data = path.read_bytes()
    document = _open(data, path.name, source, wanted, name)
    for warning in document.warnings:
        logger.warning(warning)
    if source.sheet is None:
        return document
    if not document.sheets:
        raise InputError(f"{path.name} is not an Excel workbook, so it has no sheet {source.sheet!r}. Remove sheet.")
    if source.sheet not in document.sheets:
        raise InputError(f"{document.origin} has no sheet {source.sheet!r}. {suggest(source.sheet, document.sheets)}")
    origin = f"{document.origin}, sheet {source.sheet}" if len(document.sheets) > 1 else document.origin
    return Document(origin, sheets={source.sheet: document.sheets[source.sheet]})


def _open(data: bytes, origin: str, source: Source, wanted: Collection[str], name: str) -> Document:
    data = decompressed(data, origin)
    kind = format_of(data)
    if kind == containers.ZIP:
        return _from_archive(data, origin, source, wanted, name)
    if source.member is not None and kind != containers.RDATA:
        raise InputError(f"{origin} is not a zip archive or an R workspace, so it has no member. Remove member.")
    if kind == containers.TEXT:
        fix = "save it as UTF-8 CSV, or set " + setting(name, 'encoding = "..."') + "."
        decoded = decode(data, origin, fix, source.encoding)
        return Document(origin, text=decoded.text.rstrip("\x1a \t\n"), warnings=decoded.warnings)
    if engine := _EXCEL_ENGINES.get(kind):
        with _library(origin, kind, engine):
            sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine=engine)
        return Document(origin, sheets={title: _by_line(x) for title, x in sheets.items() if len(x)})
    if kind not in READERS:
        raise _ForeignFormatError(
            f"{origin} is {kind}, which jaxsearch does not read. Get the table from it as a CSV file."
        )
    package, reader = READERS[kind]
    with _library(origin, kind, package) as guesses:
        frames = reader(data, source.encoding)
    if source.member is not None and source.member not in frames:
        raise InputError(f"{origin} has no data frame {source.member!r}. {suggest(source.member, frames)}")
    documents = {
        title: Document(f"{origin}, {title}" if title else origin, frame=frame, warnings=tuple(guesses))
        for title, frame in frames.items()
        if source.member in (None, title)
    }
    return _best_member(documents, origin, wanted, name)


def _by_line(sheet: pd.DataFrame) -> pd.DataFrame:
    """Number a sheet's rows. Excel stores every number as a float, and pandas' integers would hide a rounded code."""
    as_stored = np.frompyfunc(lambda cell: float(cell) if type(cell) is int and abs(cell) > 2**53 else cell, 1, 1)
    return pd.DataFrame(as_stored(sheet.to_numpy()), index=sheet.index + 1, dtype=object)


def _from_archive(data: bytes, origin: str, source: Source, wanted: Collection[str], name: str) -> Document:
    documents, problems, inner = dict[str, Document](), list[tuple[str, InputError]](), replace(source, member=None)
    with unzipping(origin), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = member_names(archive)
        if source.member is not None:
            if not (named := [x for x in members if source.member in (x, PurePosixPath(x).name)]):
                raise InputError(f"{origin} has no member {source.member!r}. {suggest(source.member, members)}")
            members = named
        described = {member for member in members if _DOCUMENTATION.search(PurePosixPath(member).name)}
        for member in sorted(members, key=described.__contains__):
            # What is named like documentation counts only if nothing else is a table at all.
            if member in described and (documents.keys() - described or _unread_tables(problems)):
                break
            try:
                documents[member] = _open(archive.read(member), f"{origin}, {member}", inner, wanted, name)
            except InputError as error:
                problems.append((member, error))
    # A table that cannot be read may be the one that was meant, so it is not passed over in silence.
    tables = _unread_tables(problems)
    if tables and not any(document.matches(wanted) for document in documents.values()):
        raise tables[0]
    if not documents or (
        problems and documents.keys() <= described and not any(x.matches(wanted) for x in documents.values())
    ):
        held = f"only {listing(members)}" if members else "no file"
        raise InputError(f"{origin} is a zip archive that holds {held}. Give one with a table in it.")
    best = _best_member(documents, origin, wanted, name)
    return replace(best, warnings=(*best.warnings, *(f"{best.origin} is read, since {error}" for error in tables)))


def _unread_tables(problems: list[tuple[str, InputError]]) -> list[InputError]:
    return [error for _, error in problems if not isinstance(error, _ForeignFormatError)]


def _best_member(documents: Mapping[str, Document], origin: str, wanted: Collection[str], name: str) -> Document:
    scores = {title: document.matches(wanted) for title, document in documents.items()}
    titles = [title for title, score in scores.items() if score == max(scores.values())]
    title, *rivals = [x for x in titles if fold(PurePosixPath(x).name.partition(".")[0]) == fold(name)] or titles
    if rivals:
        fix = setting(name, f'member = "{title}"')
        raise InputError(f"{origin}: each of {listing([title, *rivals])} could be the {name} table. Set {fix}.")
    return documents[title]


@contextmanager
def _library(origin: str, kind: str, package: str) -> Iterator[list[str]]:
    """Run a library's reader. The list that is yielded gets a warning if the library guessed a code page."""
    guesses: list[str] = []
    try:
        # The others are of styles, extensions and R classes that are skipped, which do not bear on values.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield guesses
        if any(issubclass(warning.category, UnicodeWarning) or "decode" in str(warning.message) for warning in caught):
            guesses.append(
                f"{origin} has text that is not UTF-8, whose code page is a guess. If names look wrong, set encoding."
            )
    except ImportError:
        raise InputError(
            f"{origin} is {kind}, which needs {package}. Run pip install {package} (the `formats` extra has it), or "
            "save the table as CSV."
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # These readers share no error class for a damaged file.
        cause = str(error).strip().partition("\n")[0][:100]
        raise InputError(f"{origin} cannot be read as {kind} ({cause}). Save it again, or as CSV.") from error


def _header_scores(grid: pd.DataFrame, wanted: Collection[str]) -> list[tuple[int, int]]:
    return [header_score(row, wanted) for row in grid.head(MARGIN).to_numpy().tolist()]


def choose_sheet(document: Document, titles: list[str], name: str) -> Table:
    """Return the grid of the only sheet among `titles`, or of the one that is named after the table."""
    if not titles:
        raise InputError(f"{document.origin} is empty. It needs a header and at least one row.")
    title, *rivals = [title for title in titles if fold(title) == fold(name)] or titles
    if rivals:
        fix = setting(name, f'sheet = "{title}"')
        raise InputError(
            f"{document.origin}: sheets {title!r} and {rivals[0]!r} could both be the {name} table. Set {fix}."
        )
    origin = f"{document.origin}, sheet {title}" if len(document.sheets) > 1 else document.origin
    return Table(document.sheets[title], origin)


def _from_sheets(document: Document, wanted: Collection[str], name: str) -> Table:
    scores = {title: max(_header_scores(grid, wanted)) for title, grid in document.sheets.items()}
    sheet = choose_sheet(document, [title for title, best in scores.items() if best == max(scores.values())], name)
    grid, header = sheet.frame, _header_scores(sheet.frame, wanted).index(max(scores.values()))
    return Table(body(grid.iloc[header + 1 :], sheet.origin).set_axis(list(grid.iloc[header]), axis=1), sheet.origin)
