"""Steps 3, 5 and 9 of reading a log: join streams by time, choose the clock, and repair it."""
