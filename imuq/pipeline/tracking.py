"""Conditioned samples to a track: calibration, bias, start pose, then integration or fusion."""

from collections.abc import Iterable, Iterator

from imuq.blocks import Stage
from imuq.integrators.gyro import GyroIntegrator
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.tracking import TrackSettings
from imuq.track import Track


def live_tracker(
    settings: TrackSettings, report: Report, gyro_unit: float
) -> Stage[Samples, Track]:
    """The stages for a stream whose future is unknown. `gyro_unit` is rad/s per unit of --bias."""
    return GyroIntegrator(rate_frame=settings.rate_frame)


def track_log(
    blocks: Iterable[Samples], settings: TrackSettings, report: Report, gyro_unit: float
) -> Iterator[Track]:
    """The track of a whole log, in two passes where the settings need them."""
    return live_tracker(settings, report, gyro_unit).run(blocks)
