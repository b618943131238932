"""Reading what the user hands in: plants, tables, labels, stamps and gaps."""
