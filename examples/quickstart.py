"""What threshold gives 0.1% false alarms when the sensor has outliers?"""

import control as ct
from scipy.stats import chi2

import control_gchi2 as gc

plant = ct.ss([[0.9, 0.1], [0, 0.7]], [[0], [1]], [[1, 0.5]], 0, dt=0.1)
sensor = gc.GMMNoise(weights=[0.95, 0.05], means=[0, 0], covariances=[0.25, 9])

observer = plant.design_observer(sensor_noise=sensor, process_noise=[0.05, 0.03])
detector = gc.tune_detector(observer, false_alarm_rate=1e-3)
print(detector)

response = detector.run(gc.simulate(observer, 1_000_000, rng=0))
table_rate = (response.statistic > chi2.isf(1e-3, 1)).mean()
print("\nFalse alarms in a million simulated samples, with 0.100% wanted:")
print(f"  this threshold  {response.alarm_rate:.3%}")
print(f"  the table's     {table_rate:.3%}")
