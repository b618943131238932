"""How far off is the chi-squared table when 5% of the samples are outliers?

Name a file to save the figure; it is shown otherwise.
"""

import sys

import control as ct
import matplotlib.pyplot as plt
from scipy.stats import chi2

import control_gchi2 as gc

plant = ct.ss([[0.9, 0.1], [0, 0.7]], [[0], [1]], [[1, 0.5]], 0, dt=0.1)
sensor = gc.GMMNoise([0.95, 0.05], [0, 0], [0.25, 9])
detector = plant.tune_detector(1e-3, sensor_noise=sensor, process_noise=[0.05, 0.03])
residuals = detector.run(gc.simulate(detector.observer, 1_000_000, rng=0)).residuals

figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
residual = gc.residual_distribution(detector.observer)
gc.statistic_plot(residual, residuals.T, ax=ax, title="Wanted: 0.1% false alarms")
for name, threshold in (
    ("the table", chi2.isf(1e-3, 1)),
    ("control_gchi2", detector.threshold),
):
    rate = gc.false_alarm_rate(residual, threshold).value
    ax.plot([threshold, threshold], [1e-3, rate], "ko:", markersize=4)
    label = f"{name}: threshold {threshold:.1f} gives {rate:.1%}"
    ax.annotate(label, (threshold, rate), xytext=(6, 6), textcoords="offset points")
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
