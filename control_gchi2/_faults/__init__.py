"""Faults: what changes in a plant from some step, the onset, on.

faults.py    the fault classes, and the `Effect` that each has on a given plant
scenario.py  the residual's mean and random part, before and after the onset
"""
