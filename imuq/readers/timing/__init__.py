"""Time: which column it is, the usual step and the gaps, repair, and the host's clock."""
