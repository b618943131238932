"""How small a fault does a motor's detector catch, at one false alarm in 1,000 hours?

This is the tutorial's motor. Name a folder to save the figures; they are shown
otherwise.
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import chi2

import control_gchi2 as gc

R, L, K, J, b, dt = 1.0, 1e-3, 0.05, 1e-4, 1e-5, 1e-3
A = [[0, 1, 0], [0, -b / J, K / J], [0, -K / L, -R / L]]
B = [[0, 0], [0, 1 / J], [1 / L, 0]]
C = [[1, 0, 0], [0, 0, 1]]
motor = ct.ss(A, B, C, 0, inputs=["volts", "load"], outputs=["angle", "current"])

encoder = gc.GMMNoise.quantiser(2 * np.pi / 4096)
hiss = gc.GMMNoise.from_density(200e-6, dt)
spikes = gc.GMMNoise(weights=[0.999, 0.001], means=[0, 0], covariances=[0, 0.09**2])
ammeter = hiss + spikes + gc.GMMNoise.quantiser(0.005)
load = gc.GMMNoise.from_density([0, 5e-5], dt, plant=motor)
observer = motor.sample(dt)[:, "volts"].design_observer(
    sensor_noise=[encoder, ammeter], process_noise=load, wrap={"angle": 2 * np.pi}
)

rate = dt / (1000 * 3600)  # one sample in 1,000 hours
sudden = gc.tune_detector(observer, rate)
slow = gc.tune_detector(observer, rate, kind="ewma", smoothing=0.01)
fault = gc.SensorBias(current=0.01)
log = gc.simulate(observer, 4000, inputs=6, fault=fault, onset=3000, rng=1)
diagnosis = slow.diagnose(log)
print(diagnosis)


def tail_figure():
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    table = chi2.isf(rate, 2)
    thresholds = table * (sudden.threshold / table) ** (np.arange(-7, 17) / 15)
    rates = gc.false_alarm_rate(observer, thresholds, rtol=0.02).value
    ax.loglog(thresholds, rates, label="this motor")
    fine = np.geomspace(thresholds[0], 2 * table)
    ax.loglog(fine, chi2.sf(fine, 2), "--", label="chi-squared table")
    ax.axhline(rate, color="grey", linewidth=0.8)
    ax.plot([table, table, sudden.threshold], [rates[7], rate, rate], "ko", ms=4)
    ax.vlines(table, rate, rates[7], "k", ":")
    above = {"xytext": (6, 6), "textcoords": "offset points"}
    often = f"the table's threshold, {table:.0f}: an alarm every {dt / rates[7]:.1f} s"
    ax.annotate(often, (table, rates[7]), **above)
    ax.annotate("wanted: one in 1,000 hours", (1.5 * table, rate), **above)
    ax.annotate(f"{sudden.threshold:,.0f}", (sudden.threshold, rate), **above)
    ax.set(xlabel="threshold", ylabel="false-alarm rate", xlim=(4, 2e4))
    ax.set_ylim(1e-12, 1)
    ax.legend(loc="upper right")
    return figure


def fault_figure():
    figure, axes = plt.subplots(3, sharex=True, figsize=(7, 5.2), layout="constrained")
    responses = {"chi2": sudden.run(log), "ewma": slow.run(log)}
    axes[0].plot(log.time, 1e3 * responses["chi2"].residuals[1], linewidth=0.6)
    axes[0].set_ylabel("residual of the\ncurrent [mA]")
    axes[0].set_title("The current sensor reads 10 mA too much from 3 s on")
    for ax, (kind, response) in zip(axes[1:], responses.items(), strict=True):
        values, alarms = response.statistic, response.alarms
        ax.semilogy(log.time, values, linewidth=0.6)
        ax.plot(log.time[alarms], values[alarms], "C3.", markersize=2)
        ax.axhline(response.threshold, color="k", linestyle="--", linewidth=1)
        verdict = "no alarm"
        if alarms.any():
            verdict = f"first alarm at {log.time[alarms][0]:.2f} s"
        ax.annotate(
            f"threshold {response.threshold:,.0f}: {verdict}",
            (0.03, 1.4 * response.threshold),
        )
        ax.set(ylabel=f"{kind}\nstatistic", ylim=(0.1, 10 * response.threshold))
    for ax in axes:
        ax.axvspan(3, 4, color="C1", alpha=0.12, linewidth=0)
    axes[-1].set(xlabel="time [s]", xlim=(0, 4))
    figure.align_ylabels()
    return figure


figures = {
    "motor_tail": tail_figure(),
    "motor_fault": fault_figure(),
    "motor_diagnosis": diagnosis.plot().figure,
}
if sys.argv[1:]:
    for name, figure in figures.items():
        figure.savefig(Path(sys.argv[1], f"{name}.png"), dpi=100)
else:
    plt.show()
