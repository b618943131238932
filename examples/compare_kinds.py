"""How soon does each kind notice a bias, at one false alarm in 1,000 samples?

Name a file to save the manual's figure, with every kind. That takes a quarter of a
minute, so the figure that is shown otherwise has three kinds and three sizes.
"""

import sys

import control as ct
import matplotlib.pyplot as plt

import control_gchi2 as gc

plant = ct.ss([[0.9, 0.1], [0, 0.7]], [[0], [1]], [[1, 0.5]], 0, dt=0.1)
sensor = gc.GMMNoise([0.99, 0.01], [0, 0], [0.25, 400])  # 1% large outliers
observer = plant.design_observer(sensor_noise=sensor, process_noise=[0.05, 0.03])
kinds = {
    "chi2": {},
    "likelihood": {},
    "windowed": {"window": 30},
    "cusum": {},
    "persistence": {"count": 3},
    "ewma": {"smoothing": 0.03},
    "matched": {"faults": [gc.SensorBias(1)]},
}
sizes = [0.5, 1, 2, 5, 20, 50]
if not sys.argv[1:]:
    kinds = {kind: kinds[kind] for kind in ("chi2", "ewma", "matched")}
    sizes = [1, 5, 50]

_, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
for (kind, settings), marker in zip(kinds.items(), "sx+D^vo", strict=False):
    detector = gc.tune_detector(
        observer, run_length=1000, kind=kind, rtol=0.1, **settings
    )
    delays = [
        gc.mean_run_length(detector, gc.SensorBias(size), rtol=0.15).value
        for size in sizes
    ]
    style = "--" if kind == "likelihood" else "-"  # it lies on top of chi2
    ax.loglog(sizes, delays, style, marker=marker, markersize=5, label=kind)
ax.set(
    xlabel="sensor bias",
    ylabel="mean delay [samples]",
    title="Delay at one false alarm in 1,000 samples",
)
ax.set_xticks(sizes, map(str, sizes))
ax.grid(alpha=0.3)
ax.legend()
plt.savefig(sys.argv[1], dpi=110) if sys.argv[1:] else plt.show()
