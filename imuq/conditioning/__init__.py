"""Samples to samples: clock repair, axes, calibration, rest and health checks."""
