"""C99 source for a microcontroller."""
