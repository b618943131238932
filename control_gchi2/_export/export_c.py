"""A detector as three C files: a header, its source, and a self-test.

Each is a template, filled in with `flags` that select its lines, `words` that replace
its $names, and `tables` of constants from `c_tables`. The statistic gives its own C.
A mixture filter takes the observer's place, with the `FilterCode` from `c_filter`.
A file's first line holds a digest of the rest, so that no other file is overwritten.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import textwrap
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from .._common.base import Array, collected_warnings, count, warn
from .._common.estimate import Estimate
from .._common.progress import takes_progress
from .._core.observer import ResidualModel
from .._core.plant import wrapped
from .._core.statistic import ModelBaseline
from .._detector.detector import Detector, parts_of, runner_of
from .._filter.model import FilterModel
from .._filter.run import FilterTracker
from .._gate.gate import Gate
from .._logs.read import Log
from .._missing.tracker import level_fading
from .._numerics.linalg import deviations, observed_powers
from .._parts import Parts
from .._running.monitor import run
from .._running.runner import Runner
from .._uncertain import OVERSHOOT
from .c_filter import FilterCode, FilterTrial, example_log
from .c_tables import (
    MOST_CHANGE,
    MOST_UNKNOWNS,
    Coasting,
    Float32Trial,
    Form,
    Rounding,
    form_of,
    hole_tables,
    z_at,
)
from .files import made_folder, require_writable, write_texts

_STAMP = (
    "/* Written by control_gchi2.export_c, which replaces it only if unchanged: {} */\n"
)
_DTYPES = {
    "double": "double",
    "float64": "double",
    "float": "float",
    "float32": "float",
}
# Headers that the code may need, and that a file of the same name would hide.
_STANDARD = (
    "assert complex ctype errno features fenv float inttypes limits locale math setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string tgmath time wchar"
)
# Levels of the `Coasting` bound, in deviations: up to which samples are judged,
# below which it is dropped, and at which the estimate is worthless.
_BOUND_LEVELS = {"TRUSTED": 0.5, "FORGOTTEN": 1e-7, "LOST": 1e10}
# A z beyond which the arithmetic is about to overflow, and leave NaN for good.
_ABSURD = {"double": 1e200, "float": 1e24}
_FLOAT_SLACK = 1e4  # times the round-off that double is allowed where there is no noise
_EPOCH, _LONGEST_AGE = 4096, 30_000  # samples of an input, which a 16-bit int holds
_WATCHING = "It follows its error through missing values, and judges what is there."
_BLIND = (
    "judges no sample that has a missing value, nor the next few, so under a slow or "
    "dead sensor it never alarms"
)
_ROUND_OFF = 1e-9  # of a sum that should cancel, relative to its terms
_TYPICAL_ROWS = 20_000
_RARE = 1e-12  # stands for a rate that is out of reach
_STARTS = {
    None: "they are zero",
    "steady": "the plant is taken to be at rest at the first sample",
    "estimate": "they are unknown, and the first samples are not judged",
}


@takes_progress
def export_c(
    detector: Detector,
    folder: str | os.PathLike[str],
    *,
    name: str = "detector",
    dtype: str = "double",
    small: bool = False,
    progress: bool | None = None,
) -> list[Path]:
    """Write a detector as C99, with a self-test to run on the target.

    The code needs no heap and nothing beyond ``<math.h>``, and each step takes a
    bounded time. It is used as::

        detector_state s;
        detector_init(&s, NULL);               /* or the first estimate */
        int alarm = detector_step(&s, y, u);   /* then s.statistic and s.estimate */

    Parameters
    ----------
    detector : Detector
        On an observer, or on a `MixtureFilter` of a linear plant.
    folder : str or path-like
        It is made if it does not exist.
    name : str, optional
        Of the files, and the prefix of every name in the header.
    dtype : {"double", "float"}, optional
        In double, the statistic is that of `Detector.run`. For float, the header
        states the range of each signal within which the false-alarm rate holds.
    small : bool, optional
        Leave out the filter for missing values. The code is then blind in and just
        after holes, as it is for a plant of over 100 states and signals.
    progress : bool, optional
        As in `tune_detector`.

    Returns
    -------
    list of pathlib.Path
        ``NAME.h``, ``NAME.c`` and ``NAME_selftest.c``.

    Raises
    ------
    FileExistsError
        If one of those is there, and was not written by this function or was edited.
    ValueError
        If a mixture filter needs over a megabyte, or more digits than `dtype` has.

    Warns
    -----
    AccuracyWarning
        If rounding to float moves the false-alarm rate by more than 10%, or the
        code is blind in holes.

    See Also
    --------
    Detector.monitor : The same steps in Python.
    save : A detector as a file that `load` reads.

    Examples
    --------
    >>> import tempfile
    >>> detector = ct.ss(0.9, 1, 1, 0, dt=0.01).tune_detector(1e-6, sensor_noise=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in gc.export_c(detector, folder, name="pump")]
    ['pump.h', 'pump.c', 'pump_selftest.c']
    """
    if (mixture := parts_of(detector).filter) is not None:
        mixture.require_linear("exported to C")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise ValueError(
            f"name is {name!r}, which cannot start a name in C; use a letter, and then "
            "letters, digits and underscores"
        )
    if name.lower() in _STANDARD.split():
        raise ValueError(
            f"name is {name!r}, whose header would hide C's own; choose another"
        )
    if name.lower().endswith("_selftest"):
        raise ValueError(
            f"name is {name!r}, whose source would replace another export's "
            "self-test; choose another"
        )
    word = np.dtype(dtype).name if dtype in (np.float32, np.float64) else dtype
    if not isinstance(word, str) or word not in _DTYPES:
        raise ValueError(
            f"dtype is {dtype!r}; pass 'double' or 'float', as C calls them"
        )
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder is a {type(folder).__name__}; pass a path")
    if (folder := Path(folder)).exists() and not folder.is_dir():
        raise NotADirectoryError(f"folder {folder} is a file; name a folder")
    paths = [folder / f"{name}{end}" for end in (".h", ".c", "_selftest.c")]
    for path in paths:
        require_writable(path)
        if not path.exists():
            continue
        first, _, text = path.read_text("utf-8-sig", errors="replace").partition("\n")
        if first + "\n" != _stamp(text):
            ours = first.startswith(_STAMP.partition(",")[0])
            raise FileExistsError(
                f"{path} {'was edited' if ours else 'was not written by export_c'}, so "
                "it is left as it is; move it away, or pass another folder or name"
            )
    texts = _sources(detector, name, _DTYPES[word], small)
    with made_folder(folder):
        write_texts({folder / f: _stamp(text) + text for f, text in texts.items()})
    return paths


def _stamp(text: str) -> str:
    """A file's first line, with the digest of the `text` that follows."""
    return _STAMP.format(hashlib.sha256(text.encode()).hexdigest()[:8])


def _sources(detector: Detector, name: str, dtype: str, small: bool) -> dict[str, str]:
    """Each file's name and content."""
    parts, runner = parts_of(detector), runner_of(detector)
    model, whitener, start = parts.model, parts.statistic.whitener, parts.default_start
    models = [model, *(parts.family.members if parts.family else ())]
    (p, m), n = model.plant.D.shape, len(model.plant.A)
    single, mixture = dtype == "float", parts.filter
    in_filter = FilterCode.of(mixture, dtype) if mixture else FilterCode({}, {}, {})
    incremental, estimates = single and not mixture, len(parts.plant.A)
    whiten, turn = whitener.matrix, np.eye(whitener.dof)
    if parts.family:  # its allowance depends on the axes, which must be those of `run`
        whiten = whitener.triangular
        turn = whitener.matrix @ np.linalg.inv(whiten)
    projection = np.eye(p) if model.projection is None else model.projection
    whiten = whiten @ projection
    forms = [form_of(each, whiten, incremental=incremental) for each in models]
    # Whether the C follows its error covariance through holes, or only a bound.
    follows = not small and len(forms[0].F) + p + m <= MOST_UNKNOWNS
    if follows:
        in_holes = hole_tables(runner, forms, dtype)
    else:
        coasting = Coasting.of(models, whiten, whitener.moments.cov)
        in_holes = coasting._asdict() | _BOUND_LEVELS
        too_large = f"a plant of over {MOST_UNKNOWNS} states and signals"
        why = "small=True" if small else too_large
        warn(f"with {why}, the C {_BLIND}; watch its settling flag")
    if (in_c := parts.statistic.abilities.in_c) is None:
        raise ValueError(
            f"a detector of kind {detector.kind!r} cannot be exported to C"
        )
    code = in_c(parts.threshold, turn, len(models))
    healthy = _typical_run(parts)
    try:
        rate = detector.false_alarm_rate
    except ValueError:  # a threshold that was set by hand may be too rare to compute
        rate = None
    probability, rounding = rate.value if rate else _RARE, None
    if single:
        mean, statistic = whitener.moments.mean, parts.statistic
        trial = (
            FilterTrial(parts, mixture, healthy)
            if mixture
            else Float32Trial(forms[0], parts.offsets, mean, whiten, turn, healthy)
        )
        rounding = trial.float32_rate_error(statistic, parts.threshold, probability)
        _warn_of_rounding(rounding, parts)

    gate = parts.gate or Gate()
    taken = m  # values that a step takes besides y: the inputs, or a gate's covariance
    if parts.gate is not None:
        taken = 0 if gate.typical is None else p * p
    sizes = {
        "OUTPUTS": p,
        "INPUTS": m,
        "SIGNALS": p + m,
        "STATES": len(forms[0].F),
        "PLANTS": len(models),
    }
    tables: dict[str, Any] = {
        **sizes,
        "DIRECTIONS": whitener.dof,
        "ORIGIN": parts.offsets,
        "PERIOD": np.array(model.plant.periods),
        "RANGE": rounding and rounding.ranges,
        **_observer_tables(forms),
        "MEAN": whitener.moments.mean,
        "WHITEN": whiten,
        "OVERSHOOT": OVERSHOOT,
        **(noiseless := _noiseless(parts, projection, single)),
        **in_holes,
        "TURNS": _turns(runner, single),
        "Z_AT_THRESHOLD": z_at(runner, max(probability, _RARE)) if follows else 0.0,
        "EPOCH": _EPOCH,
        "LONGEST_AGE": _LONGEST_AGE,
        "TYPICAL": None if gate.typical is None else gate.typical.ravel(),
        "DEFAULT": None if gate.default is None else gate.default.ravel(),
        "ORDER": gate.places(p).astype(float),
        "ABSURD": _ABSURD[dtype],
        **in_filter.tables,
        **code.tables,
    }
    flags = {
        "single": single,
        "incremental": incremental,
        "transformed": single
        or not all(np.array_equal(f.FROM_PLANT, np.eye(len(f.F), n)) for f in forms),
        "feedthrough": any(form.D.any() for form in forms),
        "wraps": any(model.plant.periods),
        "inputs": m and not parts.gate,
        "gate": gate.typical is not None,
        "each_axis": gate.each_axis,
        "default": gate.default is not None,
        "exact": noiseless,
        "exact_in_holes": noiseless and _is_blind(noiseless["NOISELESS"], model),
        "family": parts.family,
        "allowance": parts.family or "allowance" in code.update,
        "helpers": code.helpers,
        "unstable": tables.pop("unstable", False),
        "follows": follows,
        "shaped": "RUNGS" in tables,
        "by_pattern": tables.pop("by_pattern", False),
        "from_rest": start is not None,
        "biased": any(form.START.any() for form in forms),
        "filters": n < model.estimated,
        "unknown_start": start == "estimate",
        "tests_from_zero": start == "estimate" or mixture,
        "observes_inputs": m and not parts.gate and not mixture,
        "observes_angles": any(model.plant.periods),
        "mixture": mixture,
        "compares": False,
        **in_filter.flags,
    }
    words = {
        **sizes,
        **in_filter.sizes,
        "name": name,
        "NAME": name.upper(),
        "dtype": dtype,
        "TAKEN": taken,
        "ESTIMATES": estimates,
        "estimates": max(estimates, 1),
        "threshold": f"({_literal(parts.threshold, dtype)})",
        "start": _start_in_words(parts),
        "facts": _facts(parts, rate, rounding),
        "statistic": _commented(parts.statistic.describe()),
        "memory": _fields(code.memory, name),
        "k": "[k]" if parts.family else "",
        "plant": "int k, " if parts.family else "",
        "which": "k, " if parts.family else "",
    }
    update = _filled(code.update, flags | {"in_hole": False}, words)
    words["update"] = _function_body(update, "m w z")
    in_hole = code.in_hole or "return update(m, w, z);"
    in_hole = _filled(in_hole, flags | {"in_hole": True}, words)
    words["update_in_hole"] = _function_body(in_hole, "m w z row")
    words["holes"] = _filled(_template("holes.c"), flags, words).strip("\n")
    if mixture:
        words["filter"] = _filled(_template("filter.c"), flags, words).strip("\n")
        words["filter_types"] = _filled(_template("filter.h"), flags, words).strip("\n")
    blindness = _WATCHING if follows else f"This code {_BLIND}."
    words["blindness"] = textwrap.indent(textwrap.fill(blindness, _WIDTH - 3), " * ")
    words["helpers"] = _filled(code.helpers, flags, words).strip("\n")

    def with_tables(file: str, tables: dict[str, Any]) -> str:
        bare = _filled(_template(file), flags, words | {"tables": ""})
        declared = _declarations(tables, bare, dtype)
        return _filled(_template(file), flags, words | {"tables": declared})

    vectors = _selftest_tables(detector, healthy, dtype, follows)
    if mixture:
        is_rough = single or flags["compares"]
        vectors["TOLERANCE"] = _ROUGH_FILTER if is_rough else _FINE_FILTER
        vectors["MOST_MISSES"] = vectors["SAMPLES"] // 5
    words["export"] = "EXPORT_ID"  # later the digest that ties the files together
    texts = {
        f"{name}.h": _filled(_template("detector.h"), flags, words),
        f"{name}.c": with_tables("detector.c", tables),
        f"{name}_selftest.c": with_tables("selftest.c", vectors),
    }
    digest = hashlib.sha256("".join(texts.values()).encode()).hexdigest()[:7]
    return {f: text.replace(" EXPORT_ID", f" 0x{digest}") for f, text in texts.items()}


def _start_in_words(parts: Parts) -> str:
    """What the header says of the first states, if `init` is given none."""
    if parts.filter is None:
        return _STARTS[parts.default_start]
    if all(each is None for each in parts.filter.start):
        return "they are unknown, and a fault cannot show in the first samples"
    return "they are as the filter was designed"


def _function_body(code: str, arguments: str) -> str:
    """The code indented, after a cast to void of each argument that it does not use."""
    unused = [f"(void){a};\n" for a in arguments.split() if a not in _words_in(code)]
    return textwrap.indent("".join(unused) + code.strip("\n"), "    ")


def _typical_run(parts: Parts) -> Array:
    """A simulated healthy run of the whitened residual w, as (T, dof).

    It is never the recordings' own rows, which an export would give away.
    """
    if parts.calibration is None:
        return ModelBaseline(parts.model).runs()[0].w[0]
    rng, density = np.random.default_rng(0), parts.calibration.density
    whitener = parts.statistic.whitener
    if density is None:
        return rng.normal(size=(_TYPICAL_ROWS, whitener.dof))
    return density.sample(_TYPICAL_ROWS, rng) @ whitener.matrix.T


def _turns(runner: Runner, single: bool) -> Array:
    """The change of the estimate under each output's whole turn, for each plant.

    In float it is just the period of each output whose turns change the estimate.
    """
    each = [filter.turns for filter in runner.filters]
    if single:
        periods = np.array(runner.parts.model.plant.periods)
        each = [turns.any(axis=1) * periods for turns in each]
    return np.array(each if len(each) > 1 else each[0])


def _observer_tables(forms: list[Form]) -> dict[str, Array]:
    """The `Form`s stacked by plant; only the nominal one gives a state estimate."""
    tables = forms[0]._asdict()
    if len(forms) > 1:
        for name in tables.keys() - {"TO_PLANT", "PLANT_AT_REST"}:
            tables[name] = np.array([getattr(form, name) for form in forms])
    return tables


def _noiseless(parts: Parts, projection: Array, single: bool) -> dict[str, Any]:
    """Tables to test that the residual stays zero in any direction without noise."""
    whitener, model = parts.statistic.whitener, parts.model
    if len(whitener.null) <= model.lost:
        return {}
    weights, slack = np.abs(whitener.null), _FLOAT_SLACK if single else 1
    at_zero = whitener.slack(0.0)
    by_level = whitener.slack(1.0) - at_zero
    return {
        "NOISELESS_ROWS": len(weights),
        "NOISELESS": whitener.null @ projection,
        "SLACK": weights @ at_zero * slack**0.5,
        "LEVEL_SLACK": weights * by_level * slack,
        "LEVEL_FADING": level_fading(model),
    }


def _is_blind(rows: Array, model: ResidualModel) -> bool:
    """Whether rows H F^k G = 0 for all k, so that no hole shows in `rows` r."""
    F, G, H, _ = model.innovation_filter
    responses = observed_powers(F, H, len(F) + 1) @ G
    shown, sizes = np.abs(rows @ responses), np.abs(rows) @ np.abs(responses)
    return bool((shown <= _ROUND_OFF * sizes).all())


def _fields(memory: Mapping[str, int | None], name: str) -> str:
    """The C struct members of a statistic's memory; a size of None is a counter."""
    lines = [
        f"long {field};" if size is None else f"{name}_real {field}[{max(size, 1)}];"
        for field, size in memory.items()
    ]
    return textwrap.indent("\n".join(lines) or "char none;", "    ")


def _warn_of_rounding(rounding: Rounding, parts: Parts) -> None:
    """Warn if float32 cannot hold the operating point, or a wrapping angle's period."""
    plant = parts.plant
    needed = np.abs(parts.offsets) + np.pad(plant.periods, (0, len(plant.inputs)))
    tight = int(np.argmax(needed / rounding.ranges))
    if rounding.change > MOST_CHANGE or (needed > 4 * rounding.ranges).any():
        warn(
            f"in dtype='float', rounding moves the false-alarm rate by more than "
            f"{MOST_CHANGE:.0%}: {[*plant.outputs, *plant.inputs][tight]!r} must stay "
            f"within ±{rounding.ranges[tight]:g}, and reaches {needed[tight]:g}; take "
            "its offset off before it becomes a float, or use dtype='double'"
        )


def _facts(parts: Parts, rate: Estimate | None, rounding: Rounding | None) -> str:
    """The header's comment: the statistic, threshold, rate, signals and ranges."""
    plant, bound = parts.plant, "at most " if parts.family else ""
    stated = f"{bound}{rate} for each sample" if rate else "too rare to compute"
    lines = [
        f"Statistic         {parts.description}",
        f"Sample time       {plant.period or 'not stated'}",
        f"Threshold         {parts.threshold:.9g}",
        f"False-alarm rate  {stated}",
        "",
    ]
    if parts.filter is not None:
        kept = count(parts.filter.n_modes, "Gaussian")
        lines.insert(1, f"Estimator         a mixture filter of {kept}")
    inputs = () if parts.gate else plant.inputs
    places = [f"y[{i}]" for i in range(len(plant.outputs))]
    places += [f"u[{i}]" for i in range(len(inputs))]
    for j, label in enumerate([*plant.outputs, *inputs]):
        notes = []
        if parts.offsets.any():
            notes.append(f"operating point {parts.offsets[j]:.9g}")
        if j < len(plant.periods) and plant.periods[j]:
            notes.append(f"wraps at {plant.periods[j]:.9g}")
        if rounding:
            notes.append(f"range +-{rounding.ranges[j]:g}")
        line = f"{places[j]:<12} {_commented(label)}"
        lines.append(f"{line}  ({'; '.join(notes)})" if notes else line)
    for i, label in enumerate(plant.states):
        lines.append(f"{f'estimate[{i}]':<12} {_commented(label)}")
    if rounding:
        designed = "filter" if parts.filter else "observer"
        remark = (
            "In a simulated run at the operating point, rounding to float moved the "
            f"rate by {rounding.change:.1%}. That stays under {MOST_CHANGE:.0%} while "
            "each signal is within its range. An angle that keeps turning leaves any "
            f"range, unless it is wrapped and the {designed} was designed with wrap=."
        )
        lines += ["", *textwrap.wrap(remark, 84)]
    return "\n".join(f" * {_commented(line)}".rstrip() for line in lines)


# The self-test

_SAMPLES = 150
_FARTHEST = 1e3  # standard deviations by which an output may move
_HOLE = slice(20, 24)  # rows without any output
_SLOW = 3  # samples between the last output's values, as for a slow sensor
_SPARE = 3  # alarms by which the C may differ from Python
_TOLERANCES = {"double": 1e-9, "float": 2e-3}
# A filter also rounds its covariance, which may be ill-conditioned. The second of these
# is for float, and for a merge that may go the other way.
_FINE_FILTER, _ROUGH_FILTER = 1e-6, 0.02
_EXACT_SCORE = 37.0  # from which a filter's tails underflow, each library's its own way


def _observers_log(parts: Parts, healthy: Array) -> Array:
    """(T, p + m) signals, under which an observer's residual turns faulty."""
    (A, B, C, D, L), whitener = parts.model.predictor, parts.statistic.whitener
    steps, spread = np.arange(_SAMPLES)[:, None], deviations(whitener.moments.cov)
    w = np.resize(healthy, (_SAMPLES, whitener.dof)) * (1 + 2 * (steps > _SAMPLES // 2))
    w += np.clip(steps / _SAMPLES - 0.7, 0, None) * 10 * abs(parts.threshold) ** 0.5
    residuals = whitener.moments.mean + w @ whitener.colouring.T
    responses = np.abs(whitener.matrix @ np.hstack([D, C @ B, C @ A @ B]))
    effects = responses.reshape(whitener.dof * 3, -1).max(axis=0)
    u = np.sin(steps / (3 + np.arange(B.shape[1]))) / np.where(effects > 0, effects, 1)
    y, state = np.empty(residuals.shape), np.zeros(len(A))
    for k, residual in enumerate(residuals):
        y[k] = C @ state + D @ u[k] + residual
        far = np.abs(y[k] - whitener.moments.mean) > _FARTHEST * spread.max()
        if k and far.any():
            y, u = y[:k], u[:k]  # an unstable plant has run away
            break
        state = A @ state + B @ u[k] + L @ residual
    signals, p = np.hstack([y, u]) + parts.offsets, len(C)
    signals[:, :p] = wrapped(signals[:, :p], np.array(parts.model.plant.periods))
    return np.asarray(signals)


def _filters_log(parts: Parts, mixture: FilterModel) -> Array:
    """The same for a filter, for as long as its scores are exact."""
    signals = example_log(parts, mixture, _SAMPLES, _FARTHEST)
    log = Log(signals[:, : len(mixture.C)], signals[:, len(mixture.C) :])
    ticks = mixture.clock().advance(None, log.outputs)
    found = FilterTracker(mixture, parts.offsets, 0).run(log, ticks)
    is_exact = np.abs(found.scores).max(axis=1) < _EXACT_SCORE
    return signals[: int(np.append(is_exact, False).argmin()) or 1]


def _selftest_tables(
    detector: Detector, healthy: Array, dtype: str, follows: bool
) -> dict[str, Any]:
    """A short log that turns from healthy to faulty, and Python's statistic over it.

    The self-test runs it again with holes, where it only counts the alarms.
    """
    parts, steps = parts_of(detector), np.arange(_SAMPLES)[:, None]
    mixture, p, null = parts.filter, len(parts.plant.C), parts.statistic.whitener.null
    exact = _filters_log(parts, mixture) if mixture else _observers_log(parts, healthy)
    signals = exact.astype("f4" if dtype == "float" else "f8")
    y, u = np.hsplit(signals.astype(float), [p])
    if len(null) > parts.model.lost and not mixture:  # Python allows less round-off
        y = y - (y - exact[:, :p]) @ null.T @ np.linalg.pinv(null).T
    start = 0 if mixture or parts.default_start == "estimate" else None
    covs = None
    if parts.gate is not None:
        signals = signals[:, :p]
        if parts.gate.typical is not None:
            cov = (1 + np.sin(steps[: len(y), None]) / 2) * parts.gate.typical
            cov = cov.astype(signals.dtype)
            signals = np.hstack([signals, cov.reshape(len(y), -1)])
            covs = [cov.astype(float)]

    def statistic(log: Log) -> Array:
        if parts.gate is not None:
            (log,) = parts.gate.rescaled([log], covs, parts.model.plant.outputs)
        with collected_warnings():
            return run(runner_of(detector), log, start).statistic

    expected = statistic(Log(y, u))
    length = int(np.append(np.isfinite(expected), False).argmin()) or 1
    slow, onset = _SLOW if follows else 1, _SAMPLES // 2
    y[_HOLE], y[np.arange(len(y)) % slow > 0, -1] = np.nan, np.nan
    holed = statistic(Log(y, u))[:length]
    clear = holed[onset:] > parts.threshold + abs(parts.threshold) + 1
    return {
        "SLOW": slow,
        "HOLE_START": _HOLE.start,
        "HOLE_END": _HOLE.stop,
        "HEALTHY": onset,
        "MOST_FALSE": 2 * int(np.sum(holed[:onset] > parts.threshold * 0.8)) + _SPARE,
        "FEWEST_CAUGHT": int(clear.sum() > _SPARE and follows),
        "SAMPLES": length,
        "TOLERANCE": _TOLERANCES[dtype],
        "ZERO": np.zeros(len(parts.plant.A)),
        "SIGNALS": signals[:length],
        "EXPECTED": expected[:length],
    }


# Writing C: numbers, tables, comments and templates

_WIDTH = 88
# Those of <math.h>, whose names end in f for float.
_FUNCTIONS = "copysign erfc exp fabs fmax fmin hypot log round sqrt"


def _commented(text: str) -> str:
    """Text that cannot end a comment, start one, join lines or form a trigraph."""
    if not text.isprintable():
        text = json.dumps(text)
    spaced = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)|[\\*/]$", r"\g<0> ", text)
    return spaced + "." if text.endswith("\\") else spaced


def _literal(value: float, dtype: str) -> str:
    """The shortest C literal that reads back as the same float or double."""
    if dtype == "double":
        return repr(float(value))
    if abs(value) > np.finfo("f4").max:
        raise ValueError(
            f"the detector needs a constant of {value:.3g}, which is too large for "
            "dtype='float'; use units in which the signals are nearer to one, or "
            "dtype='double'"
        )
    return f"{np.float32(value if abs(value) >= np.finfo('f4').tiny else 0)!s}f"


def _initialiser(values: Any, dtype: str, indent: str) -> str:
    """A number or an array of any depth as a C initialiser, wrapped to `_WIDTH`."""
    if not np.ndim(values):
        return _literal(values, dtype)
    inner = indent + "    "
    items = [_initialiser(item, dtype, inner) for item in values]
    if np.ndim(values) > 1:
        return "{\n" + "".join(f"{inner}{item},\n" for item in items) + indent + "}"
    if len(line := ", ".join(items)) < _WIDTH - len(inner):
        return f"{{{line}}}"
    lines = textwrap.fill(line, _WIDTH - len(inner), break_on_hyphens=False)
    return f"{{\n{textwrap.indent(lines, inner)}\n{indent}}}"


def _words_in(code: str) -> set[str]:
    """The names that C code uses, outside its comments."""
    return set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)))


def _declarations(tables: Mapping[str, Any], code: str, dtype: str) -> str:
    """C declarations of the tables that `code` names. An int becomes an enum."""
    words = _words_in(code)
    used = {name: value for name, value in tables.items() if name in words}
    sizes = [f"    {name} = {n}" for name, n in used.items() if isinstance(n, int)]
    lines = ["enum {\n" + ",\n".join(sizes) + "\n};\n"]
    for name, value in used.items():
        if not isinstance(value, int):
            if not np.size(value):  # C has no empty arrays
                value = np.zeros(np.maximum(np.shape(value), 1))
            shape = "".join(f"[{length}]" for length in np.shape(value))
            numbers = _initialiser(value, dtype, "")
            lines.append(f"static const real {name}{shape} = {numbers};")
    return "\n".join(lines)


def _template(name: str) -> str:
    """The text of ``templates/NAME.in``."""
    return (files(__package__) / "templates" / f"{name}.in").read_text("utf-8")


def _filled(text: str, flags: Mapping[str, Any], words: Mapping[str, Any]) -> str:
    """Select lines by ``@if flag``, ``@else`` and ``@end``, and replace each $word."""
    lines, taken = [], list[bool]()
    for line in text.splitlines(keepends=True):
        match line.split():
            case ["@if", flag]:
                taken.append(bool(flags[flag]))
            case ["@else"]:
                taken[-1] = not taken[-1]
            case ["@end"]:
                taken.pop()
            case _ if all(taken):
                lines.append(line)
    suffix = "f" if words["dtype"] == "float" else ""
    return Template("".join(lines)).substitute(
        {f: f + suffix for f in _FUNCTIONS.split()} | dict(words)
    )
