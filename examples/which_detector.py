"""Which kind of detector catches which fault, at 1% false alarms?"""

import control as ct

import control_gchi2 as gc

plant = ct.ss(0.5, 1, 1, 0, dt=1)
kinds = {"chi2": {}, "windowed": {"window": 10}, "cusum": {}, "likelihood": {}}
cases = {
    "small bias, Gaussian noise": (gc.GMMNoise.gaussian(1), 1.5),
    "bias between two modes": (gc.GMMNoise([0.5, 0.5], [-3, 3], [0.1, 0.1]), 3),
    "bias into a skewed tail": (gc.GMMNoise([0.9, 0.1], [0, -3], [1, 4]), -6),
}

print(f"{'':27}", *(f"{kind:>13}" for kind in kinds))
for name, (noise, offset) in cases.items():
    observer, fault = plant.design_observer(sensor_noise=noise), gc.SensorBias(offset)
    cells = []
    for kind, options in kinds.items():
        detector = gc.tune_detector(observer, 0.01, kind=kind, **options)
        rate = gc.detection_rate(detector, fault)
        delay = gc.mean_run_length(detector, fault)
        cells.append(f"{rate:6.2f} / {delay:4.1f}")
    print(f"{name:27}", *cells)
print("Each cell: the share of faulty samples that alarm / samples to the first alarm")
