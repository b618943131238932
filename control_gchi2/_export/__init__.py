"""A detector as C source, for the control loop."""
