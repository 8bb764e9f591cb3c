"""Getting at a file's bytes through compression and archives, and telling its format from them."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from jaxsearch.errors import InputError, suggest

GZIP = b"\x1f\x8b"
TEXT, ZIP = "text", "a zip archive"
XLSX, XLS = "an Excel workbook", "an Excel 97 workbook"
PARQUET, FEATHER, ARROW_STREAM = "a Parquet file", "a Feather file", "an Arrow stream"
STATA, RDS, RDATA = "a Stata file", "an R object (.rds)", "an R workspace (.RData)"
SAS, SAS_TRANSPORT = "a SAS data set", "a SAS transport file"
SPSS, SPSS_PORTABLE = "an SPSS file", "an SPSS portable file"

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[bytes], bytes]]] = {
    "gzip": (GZIP, gzip.decompress),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.decompress),
    "xz": (b"\xfd7zXZ\0", lzma.decompress),
}
# Those without a constant are not read, but a user is told what the file is.
_SIGNATURES = {
    XLS: rb"\xd0\xcf\x11\xe0",
    PARQUET: rb"PAR1",
    FEATHER: rb"ARROW1\0|FEA1",
    ARROW_STREAM: rb"\xff\xff\xff\xff..\0\0",
    STATA: rb"<stata_dta>|[\x66-\x73][\0-\2]\x01[\0-\x1f]",
    RDATA: rb"RD[XAB][23]\r?\n",
    RDS: rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    SAS: rb"\0{12}\xc2\xea\x81\x60",
    SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    SPSS: rb"\$FL[23]@\(#\)",
    SPSS_PORTABLE: rb".{40}ASCII SPSS PORT FILE",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a Zstandard file": rb"\x28\xb5\x2f\xfd",
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\2-\5]",
    "a shapefile": rb"\0\0\x27\x0a",
    "a dBase table": rb"[\x03\x83\x8b\x30].[\x01-\x0c][\x01-\x1f]...\0",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "a web page": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)\b",
    "an XML document": rb"(\xef\xbb\xbf)?\s*<\?xml",
    "a JSON document": rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[{\[])',
    "a Git LFS pointer, and not the file that it stands for": rb"version https://git-lfs",
}
_ZIPPED_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "[Content_Types].xml": XLSX,
    "META-INF/manifest.xml": "an OpenDocument file",
    "Index/Document.iwa": "an Apple Numbers file",
}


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
def unzipping(origin: str) -> Iterator[None]:
    """Turn a failure to read a zip archive into an InputError."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError(f"{origin} is a damaged or incomplete zip file. Copy or download it again.") from None
    except RuntimeError as error:
        cause = "an unusual compression, such as Deflate64" if isinstance(error, NotImplementedError) else "a password"
        raise InputError(f"{origin} is a zip archive with {cause}. Unzip it, and give the file inside.") from None


def decompressed(data: bytes, origin: str) -> bytes:
    """Undo gzip, bzip2 or xz, as often as it was applied."""
    for name, (signature, decompress) in _COMPRESSIONS.items():
        if re.match(signature, data):
            try:
                return decompressed(decompress(data), origin)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
                raise InputError(
                    f"{origin} is a damaged or incomplete {name} file. Copy or download it again."
                ) from None
    return data


def format_of(data: bytes) -> str:
    """Name the format of some decompressed bytes."""
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile:
            # The list of members is at the end, so a file that is cut short shows only the name of its first.
            return XLSX if re.match(rb"\[Content_Types|_rels/|docProps/|xl/|$", data[30:50]) else ZIP
        return next((kind for name, kind in _ZIPPED_DOCUMENTS.items() if name in names), ZIP)
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, data[:1000], re.DOTALL)), TEXT)


def member_names(archive: zipfile.ZipFile) -> list[str]:
    """Return the files of an archive, without those that macOS, Windows and Excel add."""
    hidden = re.compile(r"__MACOSX|\.[^.]|~\$|(Thumbs\.db|desktop\.ini)$")
    files = (name for name in archive.namelist() if not name.endswith("/"))
    return sorted(name for name in files if not any(map(hidden.match, PurePosixPath(name).parts)))
