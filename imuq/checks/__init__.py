"""Checks of clean Samples and of their Track. They report findings and change no data.

`run` takes them in order: `steps`, `accel_mag`, `gyro`, `axes`, and last `track`. Their figures are
gathered in `results`.
"""
