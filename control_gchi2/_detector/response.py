"""What a detector made of a recording."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import Array, Immutable, count, summary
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
    output_labels : tuple of str
    """

    time: Array
    residuals: Array
    statistic: Array
    alarms: Array
    missing: Array
    threshold: float
    output_labels: tuple[str, ...]
    _index: Any
    _timed: bool

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)
        self._set(alarms=self.statistic > self.threshold)

    @property
    def alarm_rate(self) -> float:
        """Share of the samples with a statistic that alarm."""
        scored = np.count_nonzero(~np.isnan(self.statistic))
        return np.count_nonzero(self.alarms) / scored if scored else np.nan

    def plot(self, *, ax: Any = None, title: str | None = None) -> ct.ControlPlot:
        """Plot each residual, and below them the statistic with its alarms.

        Long records are thinned in a way that keeps every extreme.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            One for each output and one more, or a single one for the statistic alone.
        title : str, optional

        Returns
        -------
        control.ControlPlot
        """
        residuals = dict(zip(self.output_labels, self.residuals, strict=True))
        label = "Time [s]" if self._timed else "Time [samples]"
        return plot_response(
            self.time, residuals, self.statistic, self.threshold, label, ax, title
        )

    def to_pandas(self) -> pd.DataFrame:
        """Give a table with a row for each sample.

        Returns
        -------
        pandas.DataFrame
            Columns ``residual_<output>``, ``statistic``, ``alarm`` and ``missing``,
            on the recording's own index if it had one and on time otherwise.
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
            rows["first alarm at"] = f"{self.time[self.alarms.argmax()]:.6g}"
        if self.missing.any():
            rows["incomplete samples"] = f"{np.count_nonzero(self.missing):,}"
        return summary(f"DetectorResponse: {count(len(self.time), 'sample')}", rows)
