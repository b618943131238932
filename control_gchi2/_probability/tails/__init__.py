"""The tail of a squared length, with one file for each method."""
