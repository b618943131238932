"""The healthy residual's moments and distribution."""
