"""Nonlinear plants, and logs of them that SciPy integrates."""

import control as ct
import numpy as np
from scipy.integrate import odeint

import control_gchi2 as gc

# Johansson's quadruple tank (2000), in centimetres and seconds.
AREAS, SPLITS = np.array([28, 32, 28, 32.0]), (0.7, 0.6)
TANK_PARAMS = {
    "a1": 0.071,
    "a2": 0.057,
    "a3": 0.071,
    "a4": 0.057,
    "k1": 3.33,
    "k2": 3.35,
}
LEVELS, TANK_DT = np.array([12.26, 12.78, 1.63, 1.41]), 2.0
TANK_PROCESS = np.full(4, 0.005**2)
SPIKY = gc.GMMNoise([0.98, 0.02], [0, 0], [0.03**2, 0.5**2])


def tank_rates(t, h, u, p):
    outlets = np.array([p["a1"], p["a2"], p["a3"], p["a4"]])
    out = outlets * np.sqrt(2 * 981 * np.maximum(h, 0))
    (g1, g2), q1, q2 = SPLITS, p["k1"] * u[0], p["k2"] * u[1]
    into = np.array([out[2] + g1 * q1, out[3] + g2 * q2, (1 - g2) * q2, (1 - g1) * q1])
    return (into - out) / AREAS


def tank_levels(t, h, u, p):
    return h[:2]


TANK = ct.nlsys(
    tank_rates,
    tank_levels,
    states=["h1", "h2", "h3", "h4"],
    inputs=["pump1", "pump2"],
    outputs=["level1", "level2"],
    params=TANK_PARAMS,
)


def tank_filter(sensor=SPIKY, **options):
    start = {"initial_state": LEVELS, "initial_cov": 0.01, "n_modes": 1, "dt": TANK_DT}
    return gc.design_filter(
        TANK, sensor_noise=[sensor] * 2, process_noise=TANK_PROCESS, **start | options
    )


def tank_log(rows, seed, onset=None, bias=(0, 0), **changes):
    """Outputs, inputs and states under saturating PI control to moving set points."""
    rng, h, integral = np.random.default_rng(seed), LEVELS, np.full(2, 3.0)
    targets = rng.uniform(6, 18, (rows // 250 + 1, 1)) + rng.uniform(
        -1, 1, (rows // 250 + 1, 2)
    )
    noise = SPIKY.sample(2 * rows, rng=rng).reshape(rows, 2)
    params, log = dict(TANK_PARAMS), []
    for k in range(rows):
        if k == onset:
            params = {name: x + changes.get(name, 0) for name, x in params.items()}
            noise[k:] += bias
        y = h[:2] + noise[k]
        error = targets[k // 250] - y
        u = np.clip(integral + 1.5 * error, 0.5, 6)
        integral = u - 1.5 * error + 0.08 * error  # which also stops wind-up
        log.append(np.r_[y, u, h])
        h = odeint(tank_rates, h, [0, TANK_DT], (u, params), tfirst=True)[1]
        h = h + np.sqrt(TANK_PROCESS) * rng.normal(size=4)
    return np.split(np.transpose(log), [2, 4])


def car_rates(t, x, u, p):
    """The single-track model, which is stiff at a low speed."""
    (slip, yaw), (steering, speed) = x, u
    front = p["front"] * (steering - slip - 1.2 * yaw / speed)
    rear = p["rear"] * (1.5 * yaw / speed - slip)
    return [(front + rear) / (1500 * speed) - yaw, (1.2 * front - 1.5 * rear) / 2500]


def car_sensors(t, x, u, p):
    return [x[1], u[1] * (car_rates(t, x, u, p)[0] + x[1])]


CAR = ct.nlsys(
    car_rates,
    car_sensors,
    states=["slip", "yaw_rate"],
    inputs=["steering", "speed"],
    outputs=["gyro", "lateral"],
    params={"front": 8e4, "rear": 9e4},
)
MOTION = np.kron(np.eye(2), [[1, 1], [-0.002, 0.98]])


def target_step(t, x, u, p):
    return MOTION @ x + [0, -0.2, 0, 0]  # wanders about (-100, 0), where bearings wrap


def range_and_bearing(t, x, u, p):
    return [np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])]


RADAR = ct.nlsys(
    target_step,
    range_and_bearing,
    states=4,
    inputs=0,
    outputs=["range", "bearing"],
    dt=1,
)
