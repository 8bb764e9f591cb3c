"""Opening a source, whatever its format, as unchecked cells under the user's own headers."""

import gzip
import io
import warnings
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxsearch.data.delimited import decode, split
from jaxsearch.data.layout import MARGIN, body, fold, header_score
from jaxsearch.data.schema import Source, Table, setting
from jaxsearch.errors import InputError, suggest

GZIP = b"\x1f\x8b"
_EXCEL_ENGINES = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}


def load(source: Source, wanted: Collection[str], name: str) -> tuple[Table, str | None]:
    """Return a source's cells and, for text, its delimiter. `wanted` holds the folded headers to look for."""
    if isinstance(source.content, pd.DataFrame):
        return _from_frame(source.content, f"the {name} table"), None
    path = Path(source.content)
    with reading(path):
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(GZIP) else data
    if engine := _EXCEL_ENGINES.get(data[:4]):
        with _library(path.name, "an Excel workbook", engine):
            sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine=engine)
        return _from_sheets(sheets, source.sheet, wanted, path.name, name), None
    if source.sheet is not None:
        raise InputError(f"{path.name} is not an Excel workbook, so it has no sheet {source.sheet!r}. Remove sheet.")
    if data.startswith(b"PAR1"):
        with _library(path.name, "a Parquet file", "pyarrow"):
            return _from_frame(pd.read_parquet(io.BytesIO(data)), path.name), None
    if data.startswith(b"<stata_dta>") or path.name.lower().endswith((".dta", ".dta.gz")):
        with _library(path.name, "a Stata file", "pandas"):
            return _from_frame(pd.read_stata(io.BytesIO(data)), path.name), None
    return split(decode(data, source.encoding, path.name, name), wanted, path.name)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to open or decompress `path` into an InputError."""
    try:
        yield
    except FileNotFoundError:
        neighbours = sorted(other.name for other in path.parent.glob("*") if other.is_file())
        hint = suggest(path.name, neighbours) if neighbours else "Check the path."
        raise InputError(f"{path} does not exist. {hint}") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path.name} is a damaged or incomplete gzip file. Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Give the path of a readable file.") from None


@contextmanager
def _library(origin: str, kind: str, package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips, which do not bear on values.
            warnings.filterwarnings("ignore", module="openpyxl")
            warnings.filterwarnings("ignore", message="The xlrd engine is deprecated")
            yield
    except ImportError:
        raise InputError(
            f"{origin} is {kind}, which needs {package}. Run pip install {package}, or save it as CSV."
        ) from None
    except Exception as error:  # These readers share no error class for a damaged file.
        cause = str(error).strip().partition("\n")[0][:100]
        raise InputError(f"{origin} cannot be read as {kind} ({cause}). Save it again, or as CSV.") from error


def _from_frame(frame: pd.DataFrame, origin: str) -> Table:
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), origin)


def _from_sheets(
    sheets: dict[str, pd.DataFrame], chosen: str | None, wanted: Collection[str], origin: str, name: str
) -> Table:
    if chosen is not None and chosen not in sheets:
        raise InputError(f"{origin} has no sheet {chosen!r}. {suggest(chosen, sheets)}")
    scores = {
        title: [header_score(row, wanted) for row in grid.head(MARGIN).to_numpy().tolist()]
        for title, grid in sheets.items()
        if len(grid) and chosen in (None, title)
    }
    if not scores:
        raise InputError(f"{origin} is empty. It needs a header and at least one row.")
    best = max(max(rows) for rows in scores.values())
    titles = [title for title, rows in scores.items() if max(rows) == best]
    title, *rivals = [title for title in titles if fold(title) == fold(name)] or titles
    if rivals:
        fix = setting(name, f'sheet = "{title}"')
        raise InputError(f"{origin}: sheets {title!r} and {rivals[0]!r} could both be the {name} table. Set {fix}.")
    origin = f"{origin}, sheet {title}" if len(sheets) > 1 else origin
    grid, header = sheets[title], scores[title].index(best)
    grid.index += 1
    return Table(body(grid.iloc[header + 1 :], origin).set_axis(list(grid.iloc[header]), axis=1), origin)
