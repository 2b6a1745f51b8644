"""Exact motions, sensor errors and an emulated device.

samples, truth = simulate(HANDHELD, 60.0, Sensor(rate=200, noise=1e-4, bias=(0, 0, 0.01)))
"""

from imuq.simulation.motions import HANDHELD, POSES, STILL, Coning, Motion, Spin
from imuq.simulation.sensor import Sensor, simulate, stream

__all__ = ["HANDHELD", "POSES", "STILL", "Coning", "Motion", "Sensor", "Spin", "simulate", "stream"]
