"""Every container of labelled data as one `Table`, and the meaning of its labels.

`table_of` reads the container, `match` finds a plant's signals among its labels, and
`time_columns` finds its clocks. pandas, Dask and xarray are read directly, because
narwhals has neither an index nor repeated or nested labels. No library of containers is
imported here.
"""

from __future__ import annotations

import dataclasses
import datetime as dt
import io
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import control as ct
import narwhals as nw
import numpy as np

from .._common.base import Array, DataWarning, Immutable, warn
from .._common.checks import MAX_FITTED_SIGNALS


class Table(NamedTuple):
    """Labels, and their columns as the user holds them. A row has single values."""

    labels: list[Any]  # None where there is none, and a tuple in a MultiIndex
    columns: list[Any]
    index: Any = None  # the container's labels for its rows, such as times
    index_name: Any = None
    single: bool = False  # one column that the user picked, such as a Series
    coordinates: Sequence[tuple[Any, Any]] = ()  # xarray's further labels for the rows


def table_of(value: Any, argument: str, names: Sequence[str] = ()) -> Table | None:
    """The table that `value` holds, or None if it is a plain array.

    The `names` of the wanted signals tell which axis of a DataFrame holds them.
    """
    if isinstance(value, np.ndarray):
        fields = _fields_of(_unboxed(value)) if value.dtype.kind in "OV" else None
        return None if fields is None else _from_mapping(fields)
    if value is None or isinstance(value, int | float | Immutable):
        return None
    if isinstance(value, str | bytes | os.PathLike | io.IOBase):
        raise TypeError(
            f"{argument} is {value!r}, which looks like a file, not data; read it "
            "first, with pandas.read_csv, numpy.load or scipy.io.loadmat, and pass that"
        )
    if isinstance(value, ct.TimeResponseData):
        return _from_response(value, argument)
    if is_pandas(value) or is_dask(value):
        return _from_pandas(computed(value), names)
    if is_xarray(value):
        return _from_xarray(value, argument)
    if (fields := _fields_of(value)) is not None:
        return _from_mapping(fields)
    if isinstance(value, list | tuple):
        return _from_list(value, argument)
    if hasattr(value, "column_names"):  # narwhals takes no Arrow RecordBatch
        return Table(list(value.column_names), list(value.columns))
    frame = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        return Table([frame.name or None], [frame.to_native()], single=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return Table(frame.columns, [frame[name].to_native() for name in frame.columns])
    return None


def is_pandas(value: Any) -> bool:
    """Whether this is a DataFrame or a Series."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "to_numpy")


def is_dask(value: Any) -> bool:
    """Whether this is a Dask DataFrame or Series."""
    return hasattr(type(value), "map_partitions") and hasattr(type(value), "loc")


def computed(value: Any) -> Any:
    """A Dask DataFrame or Series as pandas holds it; any other value as it is."""
    return value.compute() if is_dask(value) else value


def is_xarray(value: Any) -> bool:
    """Whether this is a Dataset or a DataArray."""
    return hasattr(type(value), "isel")


def keyed(value: Any) -> dict[Any, Any] | None:
    """The tables of a groupby or of a dictionary, by their keys; else None."""
    if type(value) is dict:
        are_tables = value and all(hasattr(v, "columns") for v in value.values())
        return value if are_tables else None
    if not type(value).__name__.endswith("GroupBy"):
        return None
    if is_dask(getattr(value, "obj", None)):
        raise TypeError(
            "a Dask groupby cannot list its groups; compute the table first, as in "
            "table.compute().groupby(...)"
        )
    groups = [(k[0] if type(k) is tuple and len(k) == 1 else k, g) for k, g in value]
    if not getattr(value, "maintain_order", True):  # polars shuffles them each time
        groups.sort(key=lambda pair: (pair[0] is None, pair[0]))
    return dict(groups)


def listed(value: Any) -> Any:
    """A groupby, a dictionary of tables, a generator or a deque, as a list."""
    if (tables := keyed(value)) is not None:
        return list(tables.values())
    if isinstance(value, Iterator | deque) and not isinstance(value, io.IOBase):
        return list(value)
    return value


def array_of(column: Any) -> Array:
    """A column as an array, flat if it can be; masks are kept, and dates are UTC."""
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    if kind in ("m", "M") and hasattr(column, "array"):
        unit = "ns" if "ns" in str(column.dtype) else "us"
        return column.to_numpy(dtype=f"{kind}8[{unit}]")
    is_nullable_integer = kind in ("i", "u") and hasattr(column.dtype, "numpy_dtype")
    if is_nullable_integer and not column.isna().any():
        return column.to_numpy(dtype=column.dtype.numpy_dtype)  # not objects
    if kind in ("b", "i", "u", "f") and hasattr(column.dtype, "numpy_dtype"):
        # Older pandas would give objects, with an NA that cannot be compared.
        dtype = column.dtype.numpy_dtype if kind == "f" else float
        return column.to_numpy(dtype=dtype, na_value=np.nan)
    # An Arrow dictionary is decoded first, or its nulls would get a value.
    if hasattr(getattr(column, "type", None), "index_type"):
        column = column.cast(column.type.value_type)
    if isinstance(column, list | tuple) and any(map(np.ma.isMaskedArray, column)):
        column = [np.nan if np.ma.is_masked(item) else item for item in column]
    array = np.asanyarray(column)
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    return array.reshape(-1) if sum(n != 1 for n in array.shape) <= 1 else array


def is_row(table: Table) -> bool:
    """Whether the table is one sample."""
    return all(isinstance(c, str) or not _shape(c) for c in table.columns)


def names_signals(index: Any) -> bool:
    """Whether an axis holds names, rather than times or numbers."""
    first = next(iter(index), None)
    parts = first if isinstance(first, tuple) else (first,)
    return all(isinstance(p, str | bytes) and not is_date_text(p) for p in parts)


def _shape(column: Any) -> tuple[int, ...]:
    if hasattr(column, "shape"):
        return tuple(column.shape)
    if isinstance(column, list | tuple) and column:
        return len(column), *_shape(column[0])
    sized = hasattr(column, "__len__") and not isinstance(column, str | bytes)
    return (len(column),) if sized else ()


def _fields_of(value: Any) -> Mapping[Any, Any] | None:
    """The named parts of a mapping, named tuple, dataclass or MATLAB struct."""
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {name: _unboxed(value[name]) for name in value.dtype.names}
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    if isinstance(value, SimpleNamespace) or type(value).__name__ == "mat_struct":
        return {key: item for key, item in vars(value).items() if key[0] != "_"}
    return None


def _unboxed(field: Any) -> Any:
    """`loadmat` wraps each field of a struct in an array of one object."""
    boxed = isinstance(field, np.ndarray) and field.dtype == object and field.size == 1
    return field.item() if boxed else field


def _flattened(fields: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Each (label, column) at any depth; a nested label is the tuple of its keys."""
    for key, item in fields.items():
        if isinstance(key, str) and key.startswith("__"):  # loadmat's header
            continue
        plain = isinstance(item, int | float | str)
        if plain or (inner := _fields_of(item := _unboxed(item))) is None:
            yield key, item
            continue
        for name, column in _flattened(inner):
            yield (key, *(name if isinstance(name, tuple) else (name,))), column


def _from_mapping(fields: Mapping[Any, Any]) -> Table:
    parts = list(fields.values())
    if parts and all(isinstance(part, Mapping) and part for part in parts):
        # The two nestings of DataFrame.to_dict: by row, or by column and then row.
        if not names_signals(fields):
            rows = _from_list(parts, "")
            if rows is not None:
                return rows._replace(index=list(fields))
        elif not names_signals(parts[0]):
            keys = list({key: None for part in parts for key in part})
            return Table(list(fields), [list(map(p.get, keys)) for p in parts], keys)
    return _from_columns(list(_flattened(fields)))


def _from_columns(pairs: list[tuple[Any, Any]]) -> Table:
    """The table of (label, column) pairs, indexed like the first that has an index."""
    labels: list[Any] = []
    pairs = [(key, computed(item)) for key, item in pairs]
    columns, index, index_name = [], None, None
    shapes = [[n for n in _shape(item) if n != 1] for _, item in pairs]
    lengths = {shape[0] for shape in shapes if len(shape) == 1}
    for (key, item), shape in zip(pairs, shapes, strict=True):
        if key == "Index" and not shape:  # of itertuples
            index = item[-1] if isinstance(item, tuple) else item
        elif len(shape) == 2 and shape[0] != shape[1] and isinstance(item, np.ndarray):
            # A matrix y holds y[0], y[1], ..., as python-control names them.
            fits = [n for n in shape if n in lengths]
            down = shape[0] == max(fits or shape)
            *path, name = key if isinstance(key, tuple) else (key,)
            parts = item.reshape(shape).T if down else item.reshape(shape)
            names = [f"{name}[{i}]" for i in range(len(parts))]
            labels += [(*path, name) for name in names] if path else names
            columns += list(parts)
        else:
            labels.append(key)
            columns.append(item)
            if index is not None or not shape:
                continue
            if is_pandas(item):
                index, index_name = item.index, item.index.names[-1]
            elif is_xarray(item) and (dim := item.dims[0]) in item.coords:
                index, index_name = item[dim], dim
    return Table(labels, columns, index, index_name)


def _from_list(items: Sequence[Any], argument: str) -> Table | None:
    """The table of a list of labelled rows, or of named columns; else None."""
    # Text in a list is a bad value, not a file.
    if not items or isinstance(items[0], str | bytes | int | float):
        return None
    if (head := table_of(items[0], argument)) is None:
        return None
    tables = [head, *(table_of(item, argument) for item in items[1:])]
    parts = [table for table in tables if table is not None]
    if len(parts) < len(items):
        return None
    if all(table.single for table in parts):
        labels = [table.labels[0] for table in parts]
        columns = [table.columns[0] for table in parts]
        return Table(labels, columns, head.index, head.index_name)
    if not all(map(is_row, parts)):
        return None
    by_label: dict[Any, list[Any]] = {}
    for k, table in enumerate(parts):
        for label, item in zip(table.labels, table.columns, strict=True):
            if label not in by_label:
                by_label[label] = [None] * len(parts)
            by_label[label][k] = item[()] if isinstance(item, np.ndarray) else item
    index = None if head.index is None else [table.index for table in parts]
    return Table(list(by_label), list(by_label.values()), index, head.index_name)


def _from_response(response: ct.TimeResponseData, argument: str) -> Table:
    if response.ntraces > 1:
        raise ValueError(
            f"{argument} holds {response.ntraces} traces; pass one of them"
        )
    plain, labels, columns = response(squeeze=False, transpose=False), [], []
    for data, names in (
        (plain.outputs, response.output_labels),
        (plain.inputs, response.input_labels),
    ):
        if data is not None:
            rows = np.asarray(data).reshape(-1, len(response.time))
            labels += list(names or [None] * len(rows))
            columns += list(rows)
    return Table(labels, columns, response.time, "time")


def _from_pandas(value: Any, names: Sequence[str] = ()) -> Table:
    """Names in the index make a Series one row, and may transpose a DataFrame."""
    index = value.index
    if value.ndim == 2:
        if _has_signals_in_rows(value, names):
            return _from_pandas(value.T)
        columns = [column for _, column in value.items()]
        return Table(list(value.columns), columns, index, index.names[-1])
    if len(index) and names_signals(index) and index.is_unique:
        name = value.name[-1] if isinstance(value.name, tuple) else value.name
        stamp = None if isinstance(name, str) and not is_date_text(name) else name
        return Table(list(index), list(value), stamp)
    return Table([value.name], [value], index, index.names[-1], single=True)


def _has_signals_in_rows(frame: Any, names: Sequence[str]) -> bool:
    """Whether a DataFrame is signals x time: by its labels, or else by its shape."""
    (rows, columns), index = frame.shape, frame.index
    if not rows or not names_signals(index) or names_signals(frame.columns):
        return False
    if frame.columns.dtype.kind in "fmM" or columns > rows:
        return True
    if not names or are_default(names):
        return rows == columns > 1
    return rows <= MAX_FITTED_SIGNALS and index.is_unique and any(find(index, names))


def _from_xarray(value: Any, argument: str) -> Table | None:
    """Rows run along the time dimension; variables and other dimensions are columns."""
    named = {
        dim: [text_of(label) for label in value[dim].values]
        for dim in value.dims
        if dim in value.coords and names_signals(value[dim].values)
    }
    dataset = hasattr(value, "data_vars")
    along = [dim for dim in value.dims if dim not in named]
    if len(along) > 1:
        timed = [
            dim
            for dim in along
            if "time" in str(dim).lower() or dim == "t" or value[dim].dtype.kind in "mM"
        ]
        along = timed or [dim for dim in along if value.sizes[dim] > 1]
        if len(along) != 1 and not dataset:
            return None
        if len(along) != 1:
            raise ValueError(
                f"{argument} has the dimensions {list(value.dims)}; name the one that "
                "the samples follow 'time'"
            )
    labels, columns = [], []
    for name, array in value.data_vars.items() if dataset else [(value.name, value)]:
        across = [dim for dim in array.dims if dim not in along]
        if len(across) != 1:
            labels.append(name)
            columns.append(array.values)
            continue
        parts = list(array.transpose(across[0], ...).values)
        numbered = [f"{name}[{i}]" if dataset else None for i in range(len(parts))]
        labels += named.get(across[0], numbered)
        columns += parts
    single = not dataset and value.ndim == 1 and not named
    further = [
        (name, coordinate.values)
        for name, coordinate in value.coords.items()
        if along and coordinate.dims == tuple(along) and name not in along
    ]
    table = Table(labels, columns, single=single, coordinates=further)
    if along and along[0] in value.coords:
        return table._replace(index=value[along[0]].values, index_name=along[0])
    # A row keeps its time as a coordinate without a dimension.
    for name, coordinate in value.coords.items():
        fits = coordinate.dims == tuple(along) and coordinate.dtype.kind not in "US"
        if fits and not names_signals(coordinate.values.flat):
            return table._replace(index=coordinate.values[()], index_name=name)
    return table


# Finding signals among labels

# "b [m]", "b (m)" or "b / m", but not the subscript of "y[0]".
_UNIT = re.compile(r"(.+?)\s*(?:[\[({](?!\d+[])}]$)(.*)[])}]|\s/\s(.+))")
_PLACEHOLDER = re.compile(r"|\d+|(column_|f|_|Unnamed: )\d+")
_DEFAULT_NAME = re.compile(r"[uxy]\[\d+]")
_DATE_TEXT = re.compile(r"\s*(\d{1,4}[-/.]\d\d?[-/.]\d\d|(\d+ days?,? )?\d+:\d\d)")
_SHOWN = 12  # labels in a message


def text_of(label: Any) -> str:
    """A label as text, without a byte-order mark, comment sign or spaces around it."""
    if isinstance(label, tuple):
        return ".".join(filter(None, map(text_of, label)))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    return "" if label is None else str(label).lstrip("\ufeff# \t").strip()


def split_unit(text: str) -> tuple[str, str]:
    """A header's name, and the unit that follows it."""
    parts = _UNIT.fullmatch(text)
    return (parts[1], (parts[2] or parts[3] or "").strip()) if parts else (text, "")


def is_date_text(item: Any) -> bool:
    """Whether this is text that starts as a date or a time of day does."""
    return isinstance(item, str | bytes) and bool(_DATE_TEXT.match(text_of(item)))


def are_default(names: Sequence[str]) -> bool:
    """Whether all are python-control's default names, such as y[0]."""
    return all(map(_DEFAULT_NAME.fullmatch, names))


def find(labels: Sequence[Any], names: Sequence[str]) -> list[list[int]]:
    """For each name, the positions of the labels that spell it most closely."""
    return [list(places) for places in _find(tuple(labels), tuple(names))]


@lru_cache(maxsize=64)  # a monitor asks the same for every row
def _find(labels: tuple[Any, ...], names: tuple[str, ...]) -> list[list[int]]:
    """Try the whole label, its levels, those without units, and then any case."""
    spellings = [_spellings(label) for label in labels]
    found = []
    for name in names:
        bare = split_unit(name)[0]
        if name.endswith("[0]") and f"{name[:-3]}[1]" not in names:
            bare = name[:-3]
        # From the closest spelling to the loosest; each is looked up in its `forms`.
        wanted = name, name, name, name.lower(), bare.lower()
        ranks: dict[int, list[int]] = {}
        for i, (exact, parts, stems) in enumerate(spellings):
            # "t" is the time rather than a temperature T, and case tells names apart.
            loose = not (stems | {exact}) & {"t", *names} - {name}
            lower = {text.lower() for text in parts | stems} if loose else set()
            if exact == name or exact not in names:
                forms = {exact}, parts, stems, lower, lower
                hits = [w in form for w, form in zip(wanted, forms, strict=True)]
                if any(hits):
                    ranks.setdefault(hits.index(True), []).append(i)
        found.append(ranks[min(ranks)] if ranks else [])
    return found


def _spellings(label: Any) -> tuple[str, set[str], set[str]]:
    """A label whole, by its levels, and by those without their units."""
    exact = text_of(label)
    parts = {exact, str(label), exact.replace(".", "_")}  # a StateSpace takes no dots
    if isinstance(label, tuple):
        levels = [text for text in map(text_of, label) if text]
        parts |= {*levels, "_".join(levels), " ".join(levels), "/".join(levels)}
    return exact, parts, {split_unit(text)[0] for text in parts}


def match(
    labels: Sequence[Any],
    usable: Sequence[int],
    names: Sequence[str],
    argument: str,
    others: Sequence[str] = (),
    *,
    quiet: bool = False,
) -> list[int]:
    """The position of each of `names` among the labels.

    If some are absent, the positions `usable` are taken in order, unless a label
    contradicts that. This warns, unless `quiet`. `others` are the plant's other
    signals, which must not be taken for these.
    """
    both = find(labels, (*names, *others))
    found, foreign = both[: len(names)], {i for p in both[len(names) :] for i in p}
    texts = [text_of(label) for label in labels]
    for name, places in zip(names, found, strict=True):
        if len(places) > 1 and len(inside := set(places) & set(usable)) == 1:
            places[:] = inside  # a response's input that it also gives as an output
        if len(places) > 1:
            raise ValueError(
                f"{argument} has several signals named {name!r}: "
                f"{_shown([texts[i] for i in places])}; keep one"
            )
    if all(found):
        for name, (place,) in zip(names, found, strict=True):
            if (text := texts[place]) == name:
                continue
            wanted, given = (split_unit(t)[1].replace(" ", "") for t in (name, text))
            if wanted and given and wanted != given:
                warn(
                    f"{argument} has {text!r} where the plant has {name!r}, and its "
                    "values are taken as they are; convert them to the plant's unit, "
                    "and rename them",
                    DataWarning,
                )
        return [places[0] for places in found]
    swapped = foreign.intersection(usable)
    lacking = [name for name, places in zip(names, found, strict=True) if not places]
    if (
        len(usable) == len(names)
        and not swapped
        and all(p in ([], [i]) for p, i in zip(found, usable, strict=True))
    ):
        taken = [texts[i] for i in usable]
        # Without names on both sides, the order is all that the user can mean.
        if not (quiet or are_default(names) or are_placeholders(taken)):
            warn(
                f"{argument} has the signals {_shown(taken)}, which lack the plant's "
                f"{_shown(lacking)}, so they are taken in order as {_shown(names)}; "
                "rename them, or pass a plain array if that is right",
                DataWarning,
            )
        return list(usable)
    fix = (
        f"rename them, name the plant's signals after them, or pass just those "
        f"{len(names)} in order, one column a signal; a value that is absent is NaN"
    )
    if swapped and len(swapped) == len(usable):
        fix = "the order of the arguments is outputs, then inputs"
    elif len(texts) == 1 and re.search("[;\t]", texts[0]):
        fix = "read the file with its own separator, such as sep=';'"
    raise ValueError(
        f"{argument} has the signals {_shown(texts)}, which lack the plant's "
        f"{lacking}; {fix}"
    )


def are_placeholders(texts: list[str]) -> bool:
    """Whether all are a container's default labels, such as 0 or column_0."""
    return are_default(texts) or all(map(_PLACEHOLDER.fullmatch, texts))


def _shown(texts: Sequence[str]) -> list[str]:
    return [*texts[:_SHOWN], "..."] if len(texts) > _SHOWN else list(texts)


def signal_names(wanted: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """The wanted names, without dots and repeats; valid ones stay as they are.

    python-control refuses a dot, merges signals of one name, and wires an output to
    any input that shares its name.
    """
    names, used, reserved = [], set(taken), set(wanted)
    for label in wanted:
        name = stem = label.replace(".", "_")
        number = 1
        while name in used or (name != label and name in reserved):
            number += 1
            name = f"{stem}_{number}"
        used.add(name)
        names.append(name)
    return names


def labels(positions: Mapping[str, int], size: int, prefix: str) -> tuple[str, ...]:
    """A name for each of a system's signals, in their order.

    python-control gives a repeated name to its last signal alone. The others get
    their default names.
    """
    names = {position: name for name, position in positions.items()}
    if lost := [i for i in range(size) if i not in names]:
        defaults = signal_names([f"{prefix}[{i}]" for i in lost], taken=positions)
        names.update(zip(lost, defaults, strict=True))
    return tuple(names[i] for i in range(size))


# Telling the columns that hold time, by their names and their values


# The length of each unit of time, by every spelling.
SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanos nanosec nanosecond",
        1e-6: "us µs μs usec micros microsec microsecond",
        1e-3: "ms msec millis millisec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
        86400.0: "d day",
    }.items()
    for word in names.split()
    for name in ((word, f"{word}s") if len(word) > 1 and word[-1] != "s" else (word,))
}
_TIME_WORD = (
    "(?:(?:header|unix|epoch|elapsed|rel|relative|utc|local|gps|sys|system|host|log"
    "|sim|wall|ros|field.header)[ _.]?)?"
    "(?:date[ _/]?time|time[ _]?stamp|time|stamp|date|elapsed|uptime|utc|epoch|unix)"
    "(?:[ _](?:boot|unix|utc|local|elapsed|since[ _][a-z]+))?"
)
# A capital T is left out, as it is more often a temperature.
_TIME_NAME = re.compile(rf"_*(?:ts?(?![^ _])|tout|(?i:{_TIME_WORD}))[ _]?(?P<unit>\w*)")
# Names that state their unit by themselves, with its length in seconds.
_NAMES_WITH_UNIT = {
    "%time": 1e-9,  # of `rostopic echo -p`
    "seconds": 1.0,
    "secs": 1.0,
    "millis": 1e-3,
    "micros": 1e-6,
}
# The two halves of a ROS stamp.
_WHOLE_SECONDS = re.compile(r"(.*[._/])?secs?")
_NANOSECONDS = "nanosec", "nsec", "nsecs"
_COUNTER = re.compile(
    r"(?i)[kn]|unnamed: 0|(.*[ ._/])?(sample|seq|sequence|count|counter|frame|step"
    r"|index|row)([ _]?(no|nr|num|number|id|#))?"
)
_TIME_TYPES = dt.date, dt.time, dt.timedelta, np.datetime64, np.timedelta64


@lru_cache(maxsize=1024)
def clock_name(label: Any) -> tuple[bool, float | None]:
    """Whether a label means time, and the seconds in the unit that it states."""
    if isinstance(label, tuple):
        levels = [text_of(level) for level in label]
        units = (SECONDS.get(level.strip("[]()").lower()) for level in levels[1:])
        for named, unit in map(clock_name, levels):
            if named:
                return True, unit or next(filter(None, units), None)
        return False, None
    name, stated = split_unit(text_of(label))
    seconds = SECONDS.get(stated.lower())
    if name.lower() in _NAMES_WITH_UNIT:
        return True, _NAMES_WITH_UNIT[name.lower()]
    parts = _TIME_NAME.fullmatch(name)
    if not parts or (parts["unit"] and parts["unit"].lower() not in SECONDS):
        return False, seconds
    if name == "t" and stated and not seconds:  # t [°C]
        return False, None
    # A plural is no unit.
    plural = name.lower() in ("times", "dates", "stamps", "timestamps")
    return True, seconds or (None if plural else SECONDS.get(parts["unit"].lower()))


def is_counter_name(label: Any) -> bool:
    """Whether a label means a count of samples."""
    return bool(_COUNTER.fullmatch(text_of(label)))


@lru_cache(maxsize=64)
def split_stamp(labels: tuple[Any, ...]) -> tuple[int, ...]:
    """Positions of the seconds and nanoseconds of a stamp, if it comes as both."""
    texts = [text_of(label) for label in labels]
    for i, text in enumerate(texts):
        if parts := _WHOLE_SECONDS.fullmatch(text):
            for name in _NANOSECONDS:
                if (other := (parts[1] or "") + name) in texts:
                    return i, texts.index(other)
    return ()


def first_of(column: Any) -> Any:
    """The first value of a column, without converting the rest."""
    if isinstance(column, str | bytes):
        return column
    if hasattr(column, "dims") or isinstance(column, np.ndarray):
        return next(iter(np.asarray(column).flat), None)
    if not hasattr(column, "__len__"):
        return column
    first: Any = next(iter(column[:1] if isinstance(column, list) else column), None)
    return first.as_py() if hasattr(first, "as_py") else first


def holds_time(column: Any) -> bool:
    """Whether the values are dates, periods or durations, be it as text."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind not in "OUST":
        return kind in "mM"
    first = first_of(column)
    is_period = hasattr(first, "freqstr")
    return isinstance(first, _TIME_TYPES) or is_period or is_date_text(first)


def time_columns(table: Table, signals: Sequence[str]) -> list[int]:
    """Positions of the columns that hold time and are none of the `signals`."""
    if table.single:
        return []
    taken = {i for places in find(table.labels, signals) for i in places}
    halves = split_stamp(tuple(table.labels))
    return [
        i
        for i, label in enumerate(table.labels)
        if i not in taken
        and (i in halves or clock_name(label)[0] or holds_time(table.columns[i]))
    ]
