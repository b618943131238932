"""Tools that every other package shares: checks, linear algebra, progress and axes."""
