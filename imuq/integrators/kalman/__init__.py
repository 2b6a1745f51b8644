"""Attitude from gyro, accelerometer and magnetometer: a multiplicative Kalman filter and smoother.

docs/fusion.md gives the equations. In the order of the data:

    strapdown   integrates the gyro, and pre-integrates the readings over each update interval
    model       the state, its prediction, and the measurement equations
    noise       adaptive process and measurement noise, from the innovations
    compass     the magnetometer's reference field, and the search for large hard iron
    filter      one prediction and one update for each interval
    smoother    a second forward pass, and the Rauch–Tung–Striebel backward pass
    tracker     turns the estimates back into one attitude for each row
"""

from imuq.integrators.kalman.smoother import smooth
from imuq.integrators.kalman.tracker import Fusion

__all__ = ["Fusion", "smooth"]
