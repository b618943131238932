"""Running a detector, on a whole log or on samples as they arrive.

In reading order:

    runner.py    from a filter's innovations to the statistic, whatever the holes
    monitor.py   `Monitor`, whose `_take` is the one path from a log to its response
    response.py  `DetectorResponse`, with its events, contributions and plot
    live.py      the shortcut that answers for a single sample in microseconds
"""
