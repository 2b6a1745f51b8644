"""Track: a block of times and attitudes."""

from dataclasses import dataclass

from imuq.blocks import Block, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Track(Block):
    """Attitude over time."""

    q: Floats
    """(n, 4) unit Hamilton quaternions, w first, body to world, continuous in sign."""
    sigma: Floats | None = None
    """(n, 2) 1-sigma uncertainty of tilt and of heading, rad."""
