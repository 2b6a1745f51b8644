"""Delimited text to rows of numbers, whatever its encoding, delimiter and header."""
