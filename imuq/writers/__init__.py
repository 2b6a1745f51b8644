"""Tracks to files, pictures and the live view."""
