"""Judging a detector by the faults that it finds, and choosing between designs.

detection.py  the detection rate, the detection delay and the smallest bias found
roc.py        the detection rate against the false-alarm rate, as the threshold varies
sweep.py      a tuned detector for each gain, noise and rate on a grid
codesign.py   the gain and threshold that detect best, under a cap on estimation error
attack.py     how far a sensor attacker can push the plant without an alarm
"""
