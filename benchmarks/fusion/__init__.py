"""`--fuse` beside VQF: on BROAD, on simulated vehicles, on devices' own logs, and for speed."""
