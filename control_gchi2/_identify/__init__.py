"""Sensor and process noise, estimated from healthy recordings."""
