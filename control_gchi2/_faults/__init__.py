"""What can go wrong, what that does to a residual, and simulating a plant."""
