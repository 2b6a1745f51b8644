"""Binary logs, each read with the library of its field."""
