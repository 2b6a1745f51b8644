"""Turn gyroscope data into orientation."""

__version__ = "0.1.0"
