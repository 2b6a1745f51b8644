"""Orientation files: imuq's own, TUM trajectories, and tables with a named attitude."""
