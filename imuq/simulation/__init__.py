"""Exact motions, sensor errors and an emulated device."""
