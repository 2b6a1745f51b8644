"""What a table's columns are, as samples or as a track, and whether physics agrees."""
