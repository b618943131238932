"""After an alarm: which fault, since when, and how large.

This is the generalised likelihood ratio (GLR) test of Willsky and Jones (1976). A fault
of size a adds a g to the white innovations e, where its *signature* g is (T, p) and
depends on the onset. Least squares gives

    a = <e, g> / <g, g>,    glr = <e, g>^2 / <g, g>.

Throughout, <e, g> is a *product* and <g, g> an *energy*. The statistic *glr* is the
reduction of the squared error, which is twice the log-likelihood ratio. The *remainder*
is e less all that has been fitted. A *pulse* is an outlier: a fault of one sample.

The steps, with the files in reading order:

1. path.py builds an observer whose residual is white, and for each log a `Path`: the
   linear map from faults to that log's innovations, holes included.
2. screening.py notes how healthy logs look through that observer, and takes corrupt
   values and frozen sensors out of the log.
3. candidates.py lists the faults to choose from, and scan.py runs the map backwards,
   to fit every candidate at every onset.
4. search.py adds faults one at a time. evidence.py turns their statistics into
   probabilities, and outliers.py fits pulses beside them.
5. stretches.py finds the rows that stay loud, and fits added noise to them. Steps 3 to
   5 are then repeated with less weight there.
6. explain.py drives steps 1 to 5, and takes out the jump of a controlled sensor.
7. causes.py tries whether one cause, such as a leak, does better than all they found.
8. diagnosis.py groups, sizes and words the findings, and plots.py draws them. Its
   `diagnose` is the entry. If one signal needs several biases, it tries drifts too.

A nonlinear plant has another step 1. trajectory.py linearises it along the mixture
filter's estimate, and linearised.py makes the `Path` of that. Since a large fault is
not linear, refit.py repeats steps 1 to 6 about the faults that were found.

isolability.py finds from the signatures alone which sizes could be diagnosed.
"""
