"""Which kind of detector leaves a sensor attacker the least room?

For each kind, this draws how far an attack without an alarm can move a tank's level,
against the mean time between false alarms. Name a file to save the manual's figure,
which has more points; it is shown otherwise.
"""

import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_gchi2 as gc

# A pump fills the upper of two tanks, and the lower one's level is measured, in cm.
plant = ct.ss([[0.95, 0.1], [0, 0.9]], [[0], [1]], [[1, 0]], 0, dt=1)
sensor = gc.GMMNoise([0.99, 0.01], [0, 0], [0.04, 1])  # 1% outliers
observer = plant.design_observer(sensor_noise=sensor, process_noise=[1e-4, 1e-4])
K = ct.dlqr(plant, np.eye(2), 1)[0]
kinds = {
    "chi2": {},
    "windowed": {"window": 20},
    "cusum": {},
    "ewma": {"smoothing": 0.05},
}
run_lengths = np.geomspace(1e2, 1e5, 10) if sys.argv[1:] else [1e2, 1e3]

_, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
for (kind, settings), marker in zip(kinds.items(), "s+Dv", strict=True):
    reaches = []
    for run_length in run_lengths:
        detector = gc.tune_detector(
            observer, run_length=run_length, kind=kind, rtol=0.1, **settings
        )
        impact = gc.attack_impact(detector, feedback_gain=K)
        reaches.append(impact.support([1, 0], of="state"))
    ax.semilogx(run_lengths, reaches, marker=marker, markersize=5, label=kind)
ax.set(
    xlabel="mean time between false alarms [samples]",
    ylabel="largest shift of the level [cm]",
    title="Reach of a stealthy attack without end",
    ylim=(0, None),
)
ax.grid(alpha=0.3)
ax.legend()
plt.savefig(sys.argv[1], dpi=110) if sys.argv[1:] else plt.show()
