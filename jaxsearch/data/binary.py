"""The files of statistical packages as DataFrames, with their dates and value labels."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.data import containers
from jaxsearch.data.labels import labelled
from jaxsearch.data.text import decode

Frames = dict[str, pd.DataFrame]
"""By the name of the object. Only an R workspace has several, and names them."""

_STATA_UNICODE = 118
_SECONDS_A_DAY = 86_400
_PERIODS_A_YEAR = {"y": ("Y", 1), "q": ("Q", 4), "m": ("M", 12)}


def _arrow(kind: str, data: bytes, encoding: str | None) -> Frames:
    import pyarrow as pa
    from pyarrow import feather, parquet

    readers = {"parquet": parquet.read_table, "feather": feather.read_table}
    table = readers[kind](pa.BufferReader(data)) if kind in readers else pa.ipc.open_stream(data).read_all()
    # Beside a null, integers would otherwise become floats, which round a long identifier.
    return {"": table.to_pandas(integer_object_nulls=True)}


def _stata(data: bytes, encoding: str | None) -> Frames:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_dates=False, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to a column's display format, to the name of its labels, or to the file's version.
        recode = partial(_recoded, encoding) if reader._format_version < _STATA_UNICODE else str
        for name, display, label_set in zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True):
            if frame[name].dtype.kind not in "if":
                frame[name] = frame[name].map({text: recode(text) for text in frame[name].unique()})
            elif unit := re.match(r"%-?(?:t([cCdwmqhy])|(d))", display):
                frame[name] = _stata_dates(frame[name].astype(float), unit[1] or unit[2])
            elif label_set in sets:
                frame[name] = labelled(frame[name], {code: recode(text) for code, text in sets[label_set].items()})
    return {"": frame}


def _recoded(encoding: str | None, text: str) -> str:
    """Decode a text as any other. Before version 14 Stata recorded no code page, and pandas assumes Latin-1."""
    if text.isascii():
        return text
    decoded = decode(text.encode("latin-1"), f"the text {text!r}", "set encoding.", encoding)
    for guess in decoded.warnings:
        warnings.warn(guess, UnicodeWarning, stacklevel=1)
    return decoded.text


def _stata_dates(counts: pd.Series, unit: str) -> Any:
    """Stata counts years from 0, and all other units from the start of 1960."""
    if unit in "cCd":
        return _dates(counts / 1000 if unit != "d" else counts * _SECONDS_A_DAY, "1960")
    if unit == "w":
        years = (counts // 52 - 10).to_numpy().astype("datetime64[Y]")
        return years.astype("datetime64[s]") + (7 * (counts % 52)).to_numpy().astype("timedelta64[D]")
    if unit == "h":
        counts, unit = 2 * counts, "q"
    frequency, per_year = _PERIODS_A_YEAR[unit]
    ordinals = counts - (1970 if unit == "y" else 10 * per_year)
    return pd.PeriodIndex.from_ordinals(ordinals.fillna(0).astype(int), freq=frequency).where(counts.notna())


def _dates(seconds: Any, epoch: str) -> Any:
    return np.datetime64(epoch, "s") + np.asarray(seconds, dtype=float).astype("timedelta64[s]")


def _readstat(reader: str, data: bytes, encoding: str | None) -> Frames:
    import pyreadstat

    options = {"encoding": encoding} if encoding and reader != "read_por" else {}
    frame, about = getattr(pyreadstat, reader)(io.BytesIO(data), **options)
    for name, labels in about.variable_value_labels.items():
        frame[name] = labelled(frame[name], labels)
    return {"": frame}


def _r(extension: str, data: bytes, encoding: str | None) -> Frames:
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _dates(_floats(days) * _SECONDS_A_DAY, "1970"),
        "POSIXct": _r_times,
        "integer64": _integer64,
        "haven_labelled": _haven_labelled,
    }
    parsed = rdata.parser.parse_data(data, extension=extension)
    found = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found if extension == ".rda" else {"": found}
    # A matrix with names on both sides comes as an xarray.
    tables = {str(name): x.to_pandas() if hasattr(x, "to_pandas") else x for name, x in objects.items()}
    if not (frames := {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame)}):
        raise ValueError("it holds no data frame, and no matrix with dimnames")
    return frames


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """Return the time on the clock of the column's own zone, so that a midnight stays on its day."""
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.DatetimeIndex(_dates(_floats(seconds), "1970"), tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def _integer64(doubles: Any, attributes: Mapping[str, Any]) -> Any:
    """R's bit64 package keeps the bits of each integer in a double, with the lowest integer for NA."""
    integers = np.asarray(doubles, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _haven_labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Read a column as its codes, which is how R prints and matches it."""
    return values


READERS: dict[str, tuple[str, Callable[[bytes, str | None], Frames]]] = {
    containers.PARQUET: ("pyarrow", partial(_arrow, "parquet")),
    containers.FEATHER: ("pyarrow", partial(_arrow, "feather")),
    containers.ARROW_STREAM: ("pyarrow", partial(_arrow, "stream")),
    containers.STATA: ("pandas", _stata),
    containers.RDS: ("rdata", partial(_r, ".rds")),
    containers.RDATA: ("rdata", partial(_r, ".rda")),
    containers.SAS: ("pyreadstat", partial(_readstat, "read_sas7bdat")),
    containers.SAS_TRANSPORT: ("pyreadstat", partial(_readstat, "read_xport")),
    containers.SPSS: ("pyreadstat", partial(_readstat, "read_sav")),
    containers.SPSS_PORTABLE: ("pyreadstat", partial(_readstat, "read_por")),
}
"""The package that each format needs, and a function of its bytes and a declared encoding."""
