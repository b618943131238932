"""Does a threshold tuned on half of my sensor's recording hold on the other half?

The file is a recording of a sensor at rest: a header, then a column for each axis.
"""

import argparse
import codecs
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import chi2

import control_gchi2 as gc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument(
    "--columns", nargs="+", help="the axes to use; all but time by default"
)
parser.add_argument("--rate", type=float, default=1e-3, help="wanted false-alarm rate")
parser.add_argument("--gain", type=float, default=0.05, help="observer gain")
parser.add_argument("--sep", help="column separator; found from the header by default")
parser.add_argument("--decimal", default=".", help="decimal mark")
parser.add_argument("--encoding", help="UTF-8, or UTF-16 if the file is marked so")
parser.add_argument("--skip", type=int, default=0, help="lines above the header")
parser.add_argument("--plot", action="store_true", help="show the fit and the alarms")
args = parser.parse_args()


def read_log():
    content = args.file.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = args.encoding or ("utf-16" if wide else "utf-8-sig")
    lines = content.decode(encoding).splitlines()[args.skip :]
    header = next((line for line in lines if line.strip()), "")
    log = pd.read_csv(
        args.file,
        sep=args.sep or max(";,\t|", key=header.count),
        decimal=args.decimal,
        encoding=encoding,
        skiprows=args.skip,
        skipinitialspace=True,
    )
    if not isinstance(log.index, pd.RangeIndex):
        raise ValueError(
            "the rows have more fields than the header; check --sep and --skip"
        )
    log = (
        log.dropna(axis="columns", how="all")
        .dropna(how="all")
        .rename(columns=str.strip)
    )
    names = args.columns or [
        n for n in log if n.lower() not in ("time", "timestamp") and n != "t"
    ]
    if not set(names) <= set(log):
        raise ValueError(f"--columns must be among {list(log)}")
    return log[names]


try:
    log = read_log()
    first, second = log[: len(log) // 2].dropna(), log[len(log) // 2 :]
    noise = gc.GMMNoise.fit(first)
    eye = np.eye(noise.dim)  # the model: x[k+1] = x[k], y = x + noise
    names = [name.replace(".", "_") for name in log]
    sensor = ct.ss(eye, 0 * eye, eye, 0, dt=True, outputs=names)
    detector = sensor.tune_detector(args.rate, sensor_noise=noise, gain=args.gain * eye)
    response = detector.run(second, initial_state=noise.mean)
except UnicodeError:
    parser.exit(1, f"{args.file} is not UTF-8; name its encoding with --encoding\n")
except (OSError, TypeError, ValueError) as error:
    parser.exit(1, f"{args.file}: {error}\nSee --columns, --skip and --decimal.\n")

print(f"Columns: {names}", noise, detector, sep="\n")
table_rate = np.mean(response.statistic > chi2.isf(args.rate, noise.dim))
print(f"\nAlarms in the last {len(second):,} samples, with {args.rate:.3%} wanted:")
print(f"  this threshold  {response.alarm_rate:.3%}")
print(f"  the table's     {table_rate:.3%}")
if args.plot:
    gc.density_plot(noise, first, log=True)
    response.plot()
    plt.show()
