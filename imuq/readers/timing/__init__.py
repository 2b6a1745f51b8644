"""Steps 3, 5 and 9: join streams by time, choose the clock, and repair it."""
