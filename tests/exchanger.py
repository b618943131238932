"""A mildly nonlinear heat exchanger whose outlet is under PI control."""

import numpy as np
import pandas as pd


def exchanger(rows, seed, fouling=0.0, bias=0.0, onset=700):
    rng, found = np.random.default_rng(seed), []
    outlet, shell, tank, integral, flow, wanted = 70.0, 115.0, 67.0, 0.0, 5.0, 5.0
    for k, z in enumerate(rng.normal(size=(rows + 300, 7)), -300):
        wanted = rng.uniform(4, 6) if rng.random() < 0.01 else wanted
        flow += 0.3 * (wanted - flow)
        reading = outlet + 0.07 * z[0] + bias * (k >= onset)
        integral += 0.2 * (70 - reading)
        valve = 55 + 1.3 * (70 - reading) + integral
        found.append(
            (
                flow + 0.015 * z[1],
                valve,
                reading,
                shell + 0.2 * z[2],
                tank + 0.05 * z[3],
            )
        )
        clean = 1 - fouling * max(k - onset, 0) / 1000
        heat = clean * (flow / 5) ** 0.6 * (shell - outlet)
        tank += 0.01 * flow * (outlet - tank) - 0.002 * (tank - 20) + 0.01 * z[4]
        outlet += 0.14 * (flow / 5 * (25 - outlet) + heat) + 0.02 * z[5]
        shell += 0.2 * (0.8 * valve - heat) + 0.1 * z[6]
    names = ["flow", "valve", "TI104.PV", "shell", "tank"]
    return pd.DataFrame(found[300:], columns=names).round(2)
