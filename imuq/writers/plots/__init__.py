"""Pictures. Most of these modules import matplotlib, so import them only in order to draw."""
