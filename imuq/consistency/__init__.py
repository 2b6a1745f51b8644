"""Statistics that compare one sensor with another. They report nothing and change nothing."""
