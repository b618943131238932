"""Noises, observers and detectors as JSON, and detectors as C.

files      `save` and `load`: checksums, older formats, and replacing a file safely
schema     the current JSON format: objects to and from plain dictionaries
export_c   `export_c`: the header, source and self-test, filled in from templates/
c_tables   the constant tables of the C, and what float32 does to the false-alarm rate
c_filter   the same for a mixture filter, whose scores that C then judges
"""
