"""Samples to attitude: step rules, the running product, the Kalman filter and its smoother."""
