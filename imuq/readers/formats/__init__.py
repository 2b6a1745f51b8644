"""Step 1, open: each file format as a Table, or as named streams that each open as one."""
