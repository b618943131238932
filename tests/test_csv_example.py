"""Ordinary CSV files give the clean file's samples, or a message with the cause."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

# The files are short, as only their reading is tested.
pytestmark = pytest.mark.filterwarnings("ignore:.*lies beyond what a noise fitted")

SCRIPT = str(Path(__file__).parent.parent / "examples" / "tune_from_csv.py")
VALUES = (np.random.default_rng(0).normal(size=(120, 2)) * [1, 30] + [0, 1200]).round(2)


def table(header="a,b", row="{a},{b}", end=""):
    rows = [
        row.format(a=a, b=b, k=k, t=k / 100, wrap=k % 32, note="ok" * (k % 9 == 0))
        for k, (a, b) in enumerate(VALUES)
    ]
    return "\n".join([header, *rows, end])


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(text, *options):
        path = tmp_path / "log.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        monkeypatch.setattr(sys, "argv", [SCRIPT, str(path), *options])
        return runpy.run_path(SCRIPT)["log"]

    return read


FILES = {
    "clean": table(),
    "time": table("Time (s),a,b", "{t},{a},{b}"),
    "index": table(",a,b", "{k},{a},{b}"),
    "counters": table("n,seq,id,a,b", "{k},{wrap},7,{a},{b}"),
    "dates": table("when,a,b", "2024-01-02 10:00:{t},{a},{b}", "Total,1,2"),
    "remarks": table("a,b,remark", '{a},{b},"{note}, then"'),
    "sparse remarks": table("a,b,remark", "{a},{b},{note}"),
    "title": table("Bench 4, at rest\nRate,100\n\na,b", end="End of log"),
    "comments": table('# 5" disc, new\na,b\n# go', "{a},{b}\n# 1, 2"),
    "commented header": table("# a b", "{a}   {b}"),
    "units": table("time,a,b\ns,g,hPa", "{t},{a},{b}"),
    "decimal commas": table("sep=;\na;b", "{a};{b}").replace(".", ","),
    "quoted commas": table(row='"{a}","{b}"').replace(".", ","),
    "thousands": table(row='{a},"{b:,.2f}"'),
    "tabs": table("a\tb", "{a}\t{b}").replace("\n", "\r\n").encode("utf-16"),
    "code page": table("20 °C\na,b").encode("cp1252"),
}


@pytest.mark.parametrize("name", FILES)
def test_ordinary_files(name, read):
    log = read(FILES[name])
    assert list(log) == ["a", "b"]
    np.testing.assert_allclose(log, VALUES, rtol=1e-15)


@pytest.mark.parametrize("header", ["", ",0,1"])
def test_columns_without_names(header, read):
    np.testing.assert_allclose(read(table(header, "{k},{a},{b}")), VALUES, rtol=1e-15)


def test_one_column_with_decimal_commas(read):
    log = read(table("a", "{a}").replace(".", ","))
    np.testing.assert_allclose(log, VALUES[:, :1], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            table("a,b\nERR,1200"),
            "line 2 has 'ERR' in column 'a'",
            ["--missing", "ERR"],
        ),
        (table(row='{a},"{b:,.0f}"'), "decimals or thousands", ["--decimal", "."]),
        (
            table("a;b", "{a};{b:,.0f}").translate(str.maketrans(".,", ",.")),
            "decimals or thousands",
            ["--decimal", ","],
        ),
        (table().replace(".", ","), "both separator and decimal mark", None),
        (table(row="{a} V,{b} V"), "remove units", None),
        ("", "empty", None),
        ("a,b\n", "header but no samples", None),
    ],
    ids=["text", "ambiguous", "points", "commas", "units", "empty", "header"],
)
def test_messages_name_the_cause_and_a_fix(text, message, options, read, capsys):
    with pytest.raises(SystemExit):
        read(text)
    assert message in capsys.readouterr().err
    if options:
        assert read(text, *options)["b"].mean() == pytest.approx(1200, abs=10)


def test_a_column_without_values_is_named(read, capsys):
    assert list(read(table("a,b,c,", "{a},{b},,"))) == ["a", "b"]
    assert "Left out: ['c']" in capsys.readouterr().out
