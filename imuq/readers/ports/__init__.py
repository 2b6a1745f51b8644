"""Serial ports: naming and opening them, reading them, and finding their baud and protocol."""
