"""Joins the stages into whole jobs. The Python API and the commands both call it."""
