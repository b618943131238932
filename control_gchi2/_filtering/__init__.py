"""From a log to its `Innovations`."""
