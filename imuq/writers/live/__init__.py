"""What a live run shows and saves as it goes: the terminal, the window and growing files."""
