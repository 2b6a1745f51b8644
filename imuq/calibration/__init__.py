"""Corrections to samples: axes, calibration, and the bias that the rests show."""
