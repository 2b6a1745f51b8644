"""The commands. Each parses options, calls the pipeline and prints.

numpy, pandas and matplotlib are imported inside the commands, so that `--help` is instant.
"""
