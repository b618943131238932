"""Recordings as they come: in any container, with time stamps, gaps and flaws.

read     a recording as a `Log` of the plant's outputs and inputs, with NaN for holes
stamps   finding its time stamps, and turning them into numbers
clock    from the stamps, each row's time and how many samples are lost before it
quality  the one pass over a log's values, which gives its flaws
regimes  for that pass, the quiet and the loud rows of a residual
sampling whether the residual follows the errors of irregular time steps
"""
