"""Does a threshold tuned on half of my sensor's recording hold on the other half?

The file is a recording of a sensor at rest: a header, then a column for each axis.
Titles, comments, units, remarks, clocks and counters are left out.
"""

import argparse
import csv
import json
import re
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import chi2

import control_gchi2 as gc

MISSING = ["", "-", "--", "?", "na", "n/a", "#n/a", "nan", "-nan", "none", "null"]
NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?[-)]?", re.I)  # in any style
COMMENT = r"(?i)#|%|//|(total|sum|mean|average|min|max|std)\W*$"  # or a summary
THOUSANDS = r"[-+]?([1-9]\d{0,2}([,.]\d{3})*|0)"
UNIT = re.compile(r"[\[(].*[\])]|[mµun]?s|sec|m?V|m?A|°.*|\w+/\w.*|[Uu]nits?")
CLOCK = re.compile(r"t|(?i:(time|timestamp|date|datetime|index)([\W_].*)?)")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--columns", nargs="+", help="the axes; all that vary by default")
parser.add_argument("--rate", type=float, default=1e-3, help="wanted false-alarm rate")
parser.add_argument("--gain", type=float, default=0.05, help="observer gain")
parser.add_argument("--sep", help="column separator; found from the rows by default")
parser.add_argument("--decimal", choices=".,", help="decimal mark; found by default")
parser.add_argument("--missing", nargs="+", default=[], help="marks of missing values")
parser.add_argument("--encoding", help="Unicode by default, or else Windows-1252")
parser.add_argument("--skip", type=int, default=0, help="lines to ignore at the top")
parser.add_argument("--plot", action="store_true", help="show the fit and the alarms")
args = parser.parse_args()


def read_lines():
    """The lines of the file, with plain spaces and minus signs."""
    content = args.file.read_bytes()
    try:
        text = content.decode(args.encoding or json.detect_encoding(content))
    except UnicodeError:  # a wrong code page can garble names, but not numbers
        text = content.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not text; export it as CSV, or name its --encoding")
    plain = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: "", 0x1A: "", 0: ""}
    return re.split(r"\r*\n|\r", text.translate(plain))[args.skip :]


def find_separator(lines):
    """The first mark that most lines hold; a comma may also be a decimal mark."""
    lines = [line.strip(" ") for line in lines if line.strip()]
    words = [line for line in lines if re.search("[a-df-zA-DF-Z]", line)]
    for mark in ";\t|, ":
        in_header = mark != "," or not words or any("," in line for line in words)
        if in_header and sum(mark in line for line in lines) > len(lines) / 2:
            return mark
    return ";"  # a single column


def read_cells():
    """A table of text, indexed by line number, and its separator."""
    lines = read_lines()
    sep = (args.sep or find_separator(lines)).replace("\\t", "\t")
    # A remark in quotes may span lines, but a quote in a comment opens nothing.
    lines = [re.sub(r'"|(?<=^#) +', "", s) if s.startswith("#") else s for s in lines]
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows = {}
    for row in reader:
        rows[args.skip + reader.line_num] = [cell.strip() for cell in row]
    if not any(map(any, rows.values())):
        raise ValueError("it is empty")
    width = max(map(len, rows.values()))
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    return pd.DataFrame(padded, index=list(rows)), sep


def find_names(headers, numeric):
    """The names in the last of these rows of words, unless that holds units."""
    names = [""] * len(numeric)
    for row in headers.to_numpy().tolist():
        if not any(names) or not any(map(UNIT.fullmatch, row)):
            names = [cell.lstrip("#% ") for cell in row]
    # Only an index, which comes first, goes without a name.
    if any(names) and any(numeric[i] and not names[i] for i in range(1, len(names))):
        raise ValueError(
            "the rows have more numbers than the header has names; name every column, "
            "and do not use a comma as both separator and decimal mark"
        )
    return [
        name if name and names.count(name) == 1 else f"{name or 'column'} {i + 1}"
        for i, name in enumerate(names)
    ]


def read_table():
    """The cells of the samples, the names of the numeric columns, and the separator."""
    cells, sep = read_cells()
    empty = cells.map(str.lower).isin([*MISSING, *map(str.lower, args.missing)])
    number = cells.map(lambda cell: bool(NUMBER.fullmatch(cell))) & ~empty
    top = [cell for cell in cells.iloc[0] if cell]
    if top == [str(i) for i in range(len(top))]:  # the default header of pandas
        number.iloc[0] = False
    text = ~number & ~empty
    comment = cells[0].str.match(COMMENT) & ~empty[0] & ~cells[0].str.match(r"#\S+!")
    numeric = number[~comment].sum() > text[~comment].sum()
    has_text = text.loc[:, numeric].any(axis=1)
    has_number = number.loc[:, numeric].any(axis=1) & ~comment
    clean = cells.index[has_number & ~has_text]
    if clean.empty and (cells != "").any(axis=1).sum() == 1:
        raise ValueError("the file has a header but no samples; record some")
    if clean.empty:
        raise ValueError("no column holds plain numbers; remove units, or pass --sep")

    # A title fills one cell. A comment is the header only if nothing else is.
    wide = (cells != "").sum(axis=1) >= min(numeric.sum(), 2) - (cells[0] == "")
    dated = cells[0].str.match(r"\d+[-/:.]\d")
    headers = cells[wide & has_text & ~has_number & ~dated].loc[: clean[0]]
    if not comment[headers.index].all():
        headers = headers[~comment[headers.index]]
    start = headers.index[-1] + 1 if len(headers) else clean[0]
    start = (has_number | dated).loc[start:].idxmax()  # past units such as "-"
    samples = (has_number | dated | ~has_text) & ~comment & (cells != "").any(axis=1)
    # A lone word among the samples of a single column may be a damaged one.
    samples |= has_text & ~comment & (numeric.sum() == 1) & ~cells[0].isin(headers[0])
    cells = cells.mask(empty)[samples].loc[start : clean[-1]]
    cells.columns = find_names(headers, numeric)
    return cells, list(cells.columns[numeric]), sep


def as_numbers(column, usual):
    """Convert one column, or name the first cell that is no number.

    `usual` is the decimal mark that the rest of the file suggests.
    """
    decimal, cells = args.decimal, column.dropna()
    if decimal is None:
        commas, points = (cells.str.contains(rf"[{m}][^.,]*$").sum() for m in ",.")
        decimal = "," if commas > points else "."
        odd = decimal != usual or cells.str.fullmatch(r"[-+]?\d{3}").any()
        if (commas or points) and odd and cells.str.fullmatch(THOUSANDS).all():
            raise ValueError(
                f"the {decimal!r} in column {column.name!r} could mark decimals or "
                "thousands; name the decimal mark with --decimal"
            )
    grouping = "." if decimal == "," else ","
    if args.decimal or cells.str.contains(decimal, regex=False).all():
        cells = cells.str.replace(rf"[{grouping}' ](?=\d{{3}}(\D|$))", "", regex=True)
    plain = cells.str.translate(str.maketrans(decimal + grouping, ".,"))
    values = pd.to_numeric(plain, errors="coerce").astype(float)
    if (bad := ~np.isfinite(values)).any():
        line = bad.idxmax()
        raise ValueError(
            f"line {line} has {column[line]!r} in column {column.name!r}, which is not "
            f"a finite number with the decimal mark {decimal!r}; correct it, list it "
            "in --missing, or pass --decimal"
        )
    return values.reindex(column.index)


def is_sensor(column):
    """Noise goes both ways, unlike a clock, a counter or a constant."""
    steps = column.dropna().diff()
    rarer, commoner = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return rarer > commoner / 5  # a counter may wrap, and a clock be set back


def read_log():
    cells, numeric, sep = read_table()
    names = args.columns or [name for name in numeric if not CLOCK.fullmatch(name)]
    if not set(names) <= set(cells):
        raise ValueError(f"--columns must be among {list(cells)}")
    has_commas = any(cells[name].str.contains(",").any() for name in names)
    usual = "," if sep == ";" and has_commas else "."
    log = pd.DataFrame({name: as_numbers(cells[name], usual) for name in names})
    log = log[args.columns or [name for name in log if is_sensor(log[name])]]
    if log.empty:
        raise ValueError(f"none of {list(cells)} looks like noise; pass --columns")
    print(f"Samples: lines {log.index[0]:,} to {log.index[-1]:,}")
    # A separator at the end of each line leaves a column without a name or a value.
    real = [n for n in cells if cells[n].count() or not re.fullmatch(r"column \d+", n)]
    if unused := [name for name in real if name not in log]:
        print(f"Left out: {unused}; --columns chooses others")
    return log.reset_index(drop=True).rename(
        columns=lambda name: name.replace(".", "_")
    )


try:
    log = read_log()
    first, second = log[: len(log) // 2].dropna(), log[len(log) // 2 :]
    noise = gc.GMMNoise.fit(first)
    eye = np.eye(noise.dim)  # the model: x[k+1] = x[k], y = x + noise
    names = list(log)
    sensor = ct.ss(eye, 0 * eye, eye, 0, dt=True, outputs=names)
    detector = sensor.tune_detector(args.rate, sensor_noise=noise, gain=args.gain * eye)
    response = detector.run(second, initial_state=noise.mean)
except (OSError, LookupError, TypeError, ValueError, csv.Error) as error:
    parser.exit(1, f"{args.file}: {error}\n")

print(f"Columns: {names}", noise, detector, sep="\n")
table_rate = np.mean(response.statistic > chi2.isf(args.rate, noise.dim))
print(f"\nAlarms in the last {len(second):,} samples, with {args.rate:.3%} wanted:")
print(f"  this threshold  {response.alarm_rate:.3%}")
print(f"  the table's     {table_rate:.3%}")
if args.plot:
    gc.density_plot(noise, first, log=True)
    response.plot()
    plt.show()
