"""The user's choices, as frozen dataclasses. Nothing here imports numpy."""
