"""Attitude from gyro, accelerometer and magnetometer: a multiplicative Kalman filter and smoother.

In the order of the data:

    strapdown      integrates the gyro, and divides the rows into intervals
    intervals      sums each interval's readings
    presence       refuses a missing sensor, or an accelerometer that shows no gravity
    model          the state, and how it moves over an interval
    measurements   what gravity, rest and the magnetic field say about it
    motion, rest, compass    judge how far each of those three can be trusted just now
    alignment      takes the tilt straight from gravity, at the start and when it is lost
    filter         one prediction and one update for each interval
    opening        the rows of the first seconds, before the filter has seen enough
    smoother       the backward pass
    tracker        turns the estimates back into one attitude for each row
"""

from imuq.integrators.fusion.smoother import smooth
from imuq.integrators.fusion.tracker import Fusion

__all__ = ["Fusion", "smooth"]
