"""The kind that is matched to given faults."""
