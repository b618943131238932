"""What a detector catches and misses: faults, attacks and co-design."""
