"""Detection rates, co-design and attacks."""
