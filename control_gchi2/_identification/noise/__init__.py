"""The noises of a known plant, from its logs."""
