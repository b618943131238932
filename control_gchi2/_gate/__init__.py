"""Thresholds on r' inv(S) r, for the residuals r of a filter that the user has.

gate.py            reading r and its covariances S, and rescaling to one covariance
flaws.py           what the values in a log mean, where that would mislead the gate
calibrate_gate.py  the public function, which calibrates on the rescaled rows
"""
