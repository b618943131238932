"""What does a little estimation error buy, for each objective?

Name a file to save the figure; it is shown otherwise.
"""

import sys

import control as ct
import matplotlib.pyplot as plt

import control_gchi2 as gc

plant = ct.ss([[0.9, 0.1], [0, 0.7]], [[0], [1]], [[1, 0.5]], 0, dt=0.1)
noises = {"sensor_noise": 0.7, "process_noise": [0.05, 0.03]}
fault = gc.SensorBias(2.2)
kinds = {"chi2": {}, "ewma": {"kind": "ewma", "smoothing": 0.2}}

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for ax, objective in zip(axes, ["delay", "attack", "detection"], strict=True):
    for name, kind in kinds.items():
        options = {"objective": objective, **kind, **noises}
        designs = [
            gc.codesign(plant, fault, 0.01, max_error_ratio=ratio, **options)
            for ratio in (1.02, 1.1, 1.25)
        ]
        gc.tradeoff_plot(designs, label=name, ax=ax)
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=80)
else:
    plt.show()
