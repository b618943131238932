"""The residual of an observer: its moments, its terms and its distribution."""
