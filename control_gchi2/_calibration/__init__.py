"""Thresholds from healthy recordings, with no model of the noise.

recordings.py          the observer's residuals on the logs, without their transients
baseline.py            a statistic built from them, and each row's held-out score
calibration.py         the threshold and the rate's interval from those scores
calibrate_detector.py  the public function, which joins those three steps
replay.py              detection rates and delays, from the residuals that are kept
validation.py          whether recordings bear out the rate of any detector

The recordings' flaws are found by `_logs.quality`.
"""
