"""Thresholds on r' inv(S) r, for the residuals r of a filter that the user has.

reading.py         r and its covariances S from any container, and their layout
peers.py           the same from FilterPy's and statsmodels' objects
covariances.py     the forms in which S is kept, and whitening by it
gate.py            rescaling the rows to one covariance
counts.py          a threshold for each number of components
flaws.py           what the values in a log mean, where that would mislead the gate
calibrate_gate.py  the public function, which calibrates on the rescaled rows
"""
