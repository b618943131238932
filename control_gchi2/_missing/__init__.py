"""Logs with holes: outputs or inputs that are missing, and gaps in time.

In and after a hole a Kalman filter takes over from the observer. Each row's z is then
mapped to the value with the same tail probability when all outputs are present, so one
threshold serves every row. In reading order:

    innovations.py  the record that a filter makes; its whitening, and that map
    kalman.py       the Kalman filter: its step, and three ways to run it over rows
    start.py        the first estimate, outputs that wrap, and inputs that are held
    filter.py       a detector's filter, and the true covariance under its gains
    tracker.py      a filter's run along one log, by the quickest method that applies
    shapes.py       the residual's distribution, with the heavy tails that holes add
    patterns.py     holes that keep coming, and the threshold that keeps the rate
"""
