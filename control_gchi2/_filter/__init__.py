"""An estimator that uses the noises' mixtures, and the detectors on its scores.

The observer of the core sees only a noise's covariance. A Gaussian-sum filter sees its
modes, and turns each output into a *score*, which is an independent standard normal.
The scores are then the outputs of a plant without states, so every kind of detector
and every rate applies to them as it is.

gaussian_sum   the textbook filter: predict, score, update and merge
model          a plant and its noises, in the form that those steps take
nonlinear      the same for a nonlinear plant, whose Jacobians and flow are in
               nonlinear_plant
step           one row: missing outputs, angles, an unknown start, far values and jumps
run            along a log, in stretches that are filtered side by side
simulation     scores under the noise model: how many Gaussians, and how true the rates
system         the filter as a block for `control.interconnect`
design         `design_filter`, `MixtureFilter` and `FilterResponse`
"""
