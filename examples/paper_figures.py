"""What do the figures of Hashemi and Ruths' paper look like, redrawn?

Name a file to save the figure; it is shown otherwise.
"""

import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_gchi2 as gc

plant = ct.ss([[0.8, 0.2], [-0.25, 0.1]], [[0], [0]], [[0.5, 0.5]], 0, dt=1)
noise = gc.GMMNoise(
    weights=[0.0847, 0.2012, 0.1184, 0.3200, 0.1889, 0.0869],
    means=[-7.0877, -4.4709, -2.0082, 1.2318, 4.5240, 7.0504],
    covariances=[2.1997, 0.4471, 0.2062, 1.0392, 0.3858, 2.2329],
)
observer = plant.design_observer(sensor_noise=noise, gain=[0.3, -0.3])
residual = gc.residual_distribution(observer)
response = gc.Detector(observer, 0.75).run(gc.simulate(observer, 1_000_000, rng=0))

merged = gc.residual_distribution(observer, 10).to_mixture(d_mu=0.0747, d_K=0.0917)
print(f"rate at 0.75, exact      {gc.false_alarm_rate(observer, 0.75):.7f}")
print(f"from {merged.n_modes} merged modes     {gc.false_alarm_rate(merged, 0.75):.7f}")
print(f"simulated                {response.alarm_rate:.4f}")
print(gc.detector_bank(observer, 0.75, merged))

# The paper sketches two outputs without numbers, so this noise is our own.
three = gc.GMMNoise(
    weights=[0.5, 0.3, 0.2],
    means=[[-1.5, 0], [2, 1.5], [1, -2.5]],
    covariances=[np.eye(2) / 2, [[0.8, 0.4], [0.4, 0.6]], np.diag([1, 0.2])],
)
pair = ct.ss(0.8 * np.eye(2), [[0], [0]], np.eye(2), 0, dt=1)
detector = pair.tune_detector(0.05, sensor_noise=three, gain=0.1 * np.eye(2))

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
gc.density_plot(
    noise, noise.sample(1_000_000, rng=1), ax=axes[0, 0], title="Sensor noise"
)
gc.density_plot(residual, response.residuals.T, ax=axes[0, 1], title="Residual")
gc.statistic_plot(
    residual, response.residuals.T, threshold=0.75, log=False, ax=axes[1, 0]
)
gc.ellipse_plot(
    gc.residual_distribution(detector.observer), detector.threshold, ax=axes[1, 1]
)
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=80)
else:
    plt.show()
