"""How much better is an estimator that knows about the outliers?

Name a file to save the figure; it is shown otherwise.
"""

import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_gchi2 as gc

plant = ct.ss([[1, 0.1], [0, 0.98]], [[0], [1]], [[1, 0]], 0, dt=0.1)
sensor = gc.GMMNoise([0.97, 0.03], [0, 0], [0.01, 25])
noises = {"sensor_noise": sensor, "process_noise": [0, 0.002]}
observer = plant.design_observer(**noises)
mixture = plant.design_filter(**noises, n_modes=1)

log = gc.simulate(plant, 400, **noises, rng=4)
position = log.states[0]
estimates = {
    "Kalman observer": gc.tune_detector(observer, 1e-3).run(log).estimates[0],
    "mixture filter": mixture.run(log, initial_state=0).estimates[0],
}

figure, (top, bottom) = plt.subplots(
    2, figsize=(7, 4.6), sharex=True, height_ratios=[3, 2], layout="constrained"
)
top.plot(log.time, log.outputs, ".", color="0.65", markersize=3, label="measured")
top.plot(log.time, position, "k", linewidth=2.5, label="true")
for name, estimate in estimates.items():
    error = estimate - position
    top.plot(log.time, estimate, linewidth=1.2, label=name)
    bottom.plot(log.time, error, label=f"{name}: rms {np.sqrt(np.mean(error**2)):.2f}")
top.set(ylabel="position", title="3% of the samples are outliers")
bottom.set(xlabel="time [s]", ylabel="error of the estimate")
top.legend(ncols=4, fontsize="small")
bottom.legend(ncols=2, fontsize="small")
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
