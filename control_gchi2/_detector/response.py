"""What a detector made of a recording."""

from __future__ import annotations

import datetime as dt
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.base import Array, Immutable, count, read_only, summary
from .._core.canvas import TimeAxis
from .._data.stamps import index_stamps, moment
from .events import Event, Events, first_alarms, moment_text
from .history import History, contributions, latest
from .plots import plot_response

if TYPE_CHECKING:
    import control as ct
    import pandas as pd


class DetectorResponse(Immutable):
    """Residuals, statistic and alarms over time.

    Made by `Detector.run` and `Monitor.step`.

    Attributes
    ----------
    time : ndarray, shape (T,)
        The recording's time stamps, or multiples of the plant's ``dt``. Dates
        become seconds since the first.
    residuals : ndarray, shape (outputs, T)
        NaN where an output is missing.
    statistic : ndarray, shape (T,)
        NaN where all outputs are missing, and infinite where the residual leaves
        the subspace that has noise.
    alarms : ndarray of bool, shape (T,)
        Where the statistic exceeds the threshold.
    missing : ndarray of bool, shape (T,)
        Where any output or input is missing.
    threshold : float
    output_labels, state_labels : tuple of str

    See Also
    --------
    Detector.diagnose : Which fault is behind the alarms.

    Examples
    --------
    >>> observer = gc.design_observer(ct.ss(0, 0, 1, 0, dt=1), sensor_noise=1)
    >>> response = gc.Detector(observer, 9).run([0, 4, 0, 5, 1])
    >>> response
    DetectorResponse: 5 samples
      threshold       9
      alarms          2 (rate 0.4)
      first alarm at  1
    >>> response.statistic
    array([ 0., 16.,  0., 25.,  1.])
    """

    time: Array
    residuals: Array
    statistic: Array
    alarms: Array
    missing: Array
    threshold: float
    output_labels: tuple[str, ...]
    state_labels: tuple[str, ...]
    _history: History
    _dates: tuple[Any, Any] | None  # see `Stamps`
    _index: Any
    _period: float | None
    _in_seconds: bool  # whether the stamps named their unit

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)
        self._set(alarms=self.statistic > self.threshold)

    @property
    def alarm_rate(self) -> float:
        """Share of the samples with a statistic that alarm."""
        scored = np.count_nonzero(~np.isnan(self.statistic))
        return np.count_nonzero(self.alarms) / scored if scored else np.nan

    @cached_property
    def estimates(self) -> Array:
        """The observer's estimate of each state before each sample, as states x time.

        It is in the plant's own coordinates, so measured from any operating point. In
        a hole it is the model's prediction.

        Examples
        --------
        >>> plant = ct.ss(1, 0, 1, 0, dt=1)
        >>> observer = gc.design_observer(plant, sensor_noise=1, gain=0.5)
        >>> gc.Detector(observer, 9).run([8, 8, 8, 8]).estimates
        array([[0., 4., 6., 7.]])
        """
        return read_only(latest(self._history).estimates().T)

    @cached_property
    def predictions(self) -> Array:
        """Each output as the earlier samples predict it, as outputs x time.

        It is in the log's own units, with any operating point and healthy offset, and
        so stands in for a sensor that is missing. Set a faulty one to NaN first.

        Examples
        --------
        >>> plant = ct.ss(1, 0, 1, 0, dt=1)
        >>> observer = gc.design_observer(plant, sensor_noise=1, gain=0.5)
        >>> gc.Detector(observer, 9).run([8, 8, np.nan, np.nan]).predictions
        array([[0., 4., 6., 6.]])
        """
        return read_only(latest(self._history).predictions().T)

    @cached_property
    def contributions(self) -> Array:
        """Each output's part of the statistic, as outputs x time.

        They add up to the statistic. An output's part of z is the square of its own
        entry, in the whitened residual that is most like the outputs' residuals.

        Examples
        --------
        >>> plant = ct.ss(0, 0, [[1], [1]], 0, dt=1)
        >>> observer = gc.design_observer(plant, sensor_noise=[1, 4])
        >>> gc.Detector(observer, 9).run([[1, 0, 3], [0, 2, 4]]).contributions
        array([[1., 0., 9.],
               [0., 1., 4.]])
        """
        return read_only(contributions(self._history).T)

    @cached_property
    def events(self) -> Events:
        """The alarms, with those that are close together taken as one event.

        It is a tuple that prints as a table, and has ``to_pandas()``. An event has the
        ``start`` and ``end`` of its alarms, the statistic's ``peak``, the ``signal``
        that contributes most, and the number of ``alarms``. Its times are dates if the
        recording had them, in the same time zone.

        Examples
        --------
        >>> observer = gc.design_observer(ct.ss(0, 0, 1, 0, dt=1), sensor_noise=1)
        >>> gc.Detector(observer, 9).run([0, 4, 0, 5, 1]).events
        1 event
          start  end  peak  signal  alarms
          1      3    25    y[0]    2
        """
        if not (rows := np.flatnonzero(self.alarms)).size:
            return Events()
        firsts = first_alarms(rows, self._history)
        edges = np.append(firsts, len(rows))
        # Each alarm has one vote, which it splits, so that no outlier decides.
        parts, values = self.contributions[:, rows], self.statistic[rows]
        usual = np.isfinite(values) & (values != 0)
        votes = np.divide(parts, values, out=1.0 * np.isinf(parts), where=usual)
        blame = np.add.reduceat(votes, firsts, axis=1)
        return Events(
            map(
                Event,
                self._moments(rows[firsts]),
                self._moments(rows[edges[1:] - 1]),
                np.maximum.reduceat(values, firsts).tolist(),
                [self.output_labels[i] for i in blame.argmax(axis=0)],
                np.diff(edges).tolist(),
            )
        )

    def _moments(self, rows: Array) -> list[float | dt.datetime]:
        """When these rows were recorded."""
        stamps = None if self._dates else index_stamps(self._index)
        dated = (stamps.dates, stamps.zone) if stamps else self._dates
        dates, zone = dated or (None, None)
        if dates is None or np.isnat(dates[rows]).any():
            return list(self.time[rows].astype(float).tolist())
        return [moment(date, zone) for date in dates[rows]]

    def plot(self, *, ax: Any = None, title: str | None = None) -> ct.ControlPlot:
        """Plot each residual, and below them the statistic with its alarms.

        Long records are thinned in a way that keeps every extreme. A log with dates
        gets a date axis, in its own time zone. Any other is drawn against `time`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            One for each output and one more, or a single one for the statistic alone.
        title : str, optional

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> plant = ct.ss(0.9, 1, 1, 0, dt=1, inputs="valve", outputs="level")
        >>> detector = plant.tune_detector(1e-3, sensor_noise=1, process_noise=0.1)
        >>> log = gc.simulate(detector, 300, fault=gc.SensorBias(9), onset=200, rng=0)
        >>> plot = detector.run(log).plot(title="A sensor fails")
        >>> plot.axes[-1, 0].get_xlabel()
        'Time [s]'
        """
        if self._dates is None:
            axis = TimeAxis.of_numbers(self.time, self._period, self._in_seconds)
        else:
            axis = TimeAxis.of_dates(self.time, self._dates[0][0], self._dates[1])
        residuals = list(zip(self.output_labels, self.residuals, strict=True))
        return plot_response(
            self.time, residuals, self.statistic, self.threshold, axis, ax, title
        )

    def to_pandas(self) -> pd.DataFrame:
        """Give a table with a row for each sample.

        Returns
        -------
        pandas.DataFrame
            Columns ``residual_<output>``, ``statistic``, ``alarm`` and ``missing``,
            on the recording's own index if it had one and on time otherwise.

        Examples
        --------
        >>> observer = gc.design_observer(ct.ss(0, 0, 1, 0, dt=1), sensor_noise=1)
        >>> response = gc.Detector(observer, 9).run([0, 4, 0, 5, 1])
        >>> response.to_pandas().query("alarm")
              residual_y[0]  statistic  alarm  missing
        time
        1.0             4.0       16.0   True    False
        3.0             5.0       25.0   True    False
        """
        import pandas as pd

        names = [f"residual_{label}" for label in self.output_labels]
        columns = dict(zip(names, self.residuals, strict=True))
        columns |= {
            "statistic": self.statistic,
            "alarm": self.alarms,
            "missing": self.missing,
        }
        index = pd.Index(self.time, name="time") if self._index is None else self._index
        return pd.DataFrame(columns, index=index, copy=True)

    def __repr__(self) -> str:
        rows: dict[str, object] = {
            "threshold": f"{self.threshold:.6g}",
            "alarms": f"{np.count_nonzero(self.alarms):,} (rate {self.alarm_rate:.3g})",
        }
        if self.alarms.any():
            (first,) = self._moments(np.flatnonzero(self.alarms)[:1])
            rows["first alarm at"] = moment_text(first)
        if self.missing.any():
            rows["incomplete samples"] = f"{np.count_nonzero(self.missing):,}"
        return summary(f"DetectorResponse: {count(len(self.time), 'sample')}", rows)
