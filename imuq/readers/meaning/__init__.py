"""What the columns of a source mean: which sensor, which axis, which unit, and why."""
