"""Figures about a sensor or a track."""
