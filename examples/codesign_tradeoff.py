"""What does a little estimation error buy in detection, and against an attacker?

Name a file to save the figure; it is shown otherwise.
"""

import sys

import control as ct
import matplotlib.pyplot as plt

import control_gchi2 as gc

plant = ct.ss([[0.9, 0.1], [0, 0.7]], [[0], [1]], [[1, 0.5]], 0, dt=0.1)
noises = {
    "sensor_noise": gc.GMMNoise([0.95, 0.05], [0, 0], [0.25, 9]),
    "process_noise": [0.05, 0.03],
}
fault = gc.SensorBias(8)
ratios = 1.005, 1.02, 1.04, 1.06, 1.08, 1.1, 1.15, 1.25
designs = [gc.codesign(plant, fault, 0.01, max_error_ratio=r, **noises) for r in ratios]
best = designs[ratios.index(1.1)]
print(best)

detectors = {"Kalman": plant.tune_detector(0.01, **noises), "co-design": best.detector}
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
gc.tradeoff_plot(designs, ax=axes[0])
gc.roc_plot({name: gc.roc_curve(d, fault) for name, d in detectors.items()}, ax=axes[1])
for name, detector in detectors.items():
    gc.attack_impact(detector).plot(label=name, ax=axes[2])
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=80)
else:
    plt.show()
