"""Bytes to samples or tracks: tables, columns, units, known loggers, bags, serial protocols."""
