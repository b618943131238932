"""The plant, its observer, and the ways to design the gain."""
