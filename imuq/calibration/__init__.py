"""Sensor errors: their model and file, the gyro's bias, and the fits that measure them."""
