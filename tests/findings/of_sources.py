"""An input for each kind of finding about files, clocks, streams and live links."""

import json
import shutil
import sys
import time
from unittest import mock

import numpy as np
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore

import imuq
from tests.findings.catalogue import error, hint, warning
from tests.findings.inputs import (
    ACCEL,
    GYRO,
    MAG,
    T,
    as_text,
    changed,
    gyro_only,
    log_file,
    names,
    simulated,
    still,
    write,
)
from tests.findings.user import live_track_has_rows, wait_until

# Rows and columns


@error("unreadable", "has no time column")
def log_without_times(user):
    user.inspect(log_file(gyro_only()[:, GYRO], names()[GYRO]))


@warning("header", "names 4 columns but the rows have 5")
def unnamed_last_column(user):
    user.integrate(log_file(still()[:, :5], names()[:4]))


@warning("columns", "the gyro was guessed to be columns 5,6,7")
def log_without_a_header(user):
    user.integrate(log_file(simulated()[:, [0, 4, 5, 6, 1, 2, 3]], header=[]))


@warning("swapped", "as an accelerometer has from gravity")
def accelerometer_under_the_gyros_names(user):
    user.integrate(log_file(still()[:, [0, 4, 5, 6, 1, 2, 3]]))


@hint("two gyros", "has other gyro columns too")
def log_of_two_sensors(user):
    columns = ["time (s)", *(f"imu{n} gyro {axis} (rad/s)" for n in "12" for axis in "xyz")]
    user.integrate(log_file(gyro_only()[:, [0, 1, 2, 3, 3, 1, 2]], columns))


@warning("cut line", "the last, is cut short")
def power_lost_in_the_last_line(user):
    user.integrate(write("log.csv", as_text(gyro_only())[:-15]))


@warning("bad rows", "line 52 has no number for")
def missing_rate(user):
    user.integrate(log_file(changed(gyro_only(), (50, 2), to=np.nan)))


@warning("bad accelerometer rows", "missing or all zero at line 52")
def accelerometer_read_that_failed(user):
    user.integrate(log_file(changed(still(), (50, ACCEL), to=0)), "--fuse=6d")


@warning("bad-frames", "dropped 1 damaged frame")
def capture_with_a_wrong_checksum(user):
    frame = b"\x55\x52" + bytes(8) + b"\xa7"  # WitMotion's frame of zero rates.
    capture = frame * 50 + frame[:-1] + b"\x00" + frame * 50
    user.integrate(write("log.capture", capture), "--protocol=witmotion", "--rate=100")


@warning("covariance", "marks its angular_velocity as absent")
def bag_whose_covariance_marks_its_rates_absent(user):
    store, imu = get_typestore(Stores.ROS1_NOETIC), "sensor_msgs/msg/Imu"
    types = {name.rpartition("/")[2]: each for name, each in store.types.items()}
    stamp = store.types["builtin_interfaces/msg/Time"]
    with Writer("log.bag") as bag:
        topic = bag.add_connection("/imu", imu, typestore=store)
        for n, row in enumerate(simulated()[:20]):
            message = types["Imu"](
                types["Header"](n, stamp(1, n * 20_000_000), "imu"),
                *(types["Quaternion"](0, 0, 0, 1), np.zeros(9)),
                *(types["Vector3"](*row[GYRO]), np.full(9, -1.0)),
                *(types["Vector3"](*row[ACCEL]), np.zeros(9)),
            )
            bag.write(topic, 10**9 + n * 20_000_000, store.serialize_ros1(message, imu))
    user.integrate("log.bag")


# Clocks


@warning("rate", "--rate is 100 Hz but the timestamps give 25 Hz")
def rate_that_contradicts_the_timestamps(user):
    user.integrate(log_file(gyro_only()), "--rate=100")


@warning("time unit", "states no unit and rises by 1 a row")
def counter_named_as_time(user):
    user.integrate(log_file(changed(gyro_only(), np.s_[:, T], times=25), names("time")[:4]))


@hint("date", 'the date "03/04/2025"')
def day_and_month_in_either_order(user):
    text = as_text(gyro_only(), names("time")[:4], ["03/04/2025 10:00:%06.3f", *["%.6f"] * 3])
    user.integrate(write("log.csv", text))


@warning("gaps", "jumps ahead by 5.04 s")
def pause_between_updates(user):
    rows = changed(gyro_only(), np.s_[50:, T], plus=5)
    with user.in_python():
        imuq.Integrator().update(rows[:, T], rows[:, GYRO])


@warning("restarts", "the clock goes back by 1.96 s")
def device_that_restarts(user):
    user.integrate(log_file(changed(gyro_only(), np.s_[50:, T], plus=-2)))


@warning("stray stamps", "is far from its neighbours'")
def one_corrupt_timestamp(user):
    user.integrate(log_file(changed(gyro_only(), (50, T), to=1234)))


@warning("stuck clock", "the clock stands still from")
def clock_that_stops(user):
    user.integrate(log_file(changed(gyro_only(), np.s_[50:, T], to=2)))


@warning("spread stamps", "spreading batched stamps changes the attitude")
def samples_stamped_in_batches(user):
    rows = simulated()[:, :4]
    user.integrate(log_file(changed(rows, np.s_[:, T], to=np.ceil(rows[:, T] * 2.5) / 2.5)))


# Recordings of several files


def recording(**streams):
    """A folder with a file for each stream, given as its rows and the names of its columns."""
    for name, (rows, columns) in streams.items():
        log_file(rows, columns, f"recording/{name}.csv")
    return "recording"


def stream(sensor, rows=np.s_[:]):
    return simulated()[rows][:, np.r_[T, sensor]], [names()[T], *names()[sensor]]


@hint("stream", "so it was left out")
def empty_file_in_a_recording(user):
    write("recording/Magnetometer.csv", "")
    user.integrate(recording(Gyroscope=stream(GYRO)))


@warning("accelerometer stream", "covers only 0.000 to")
def accelerometer_that_ends_early(user):
    user.integrate(recording(Gyroscope=stream(GYRO), Accelerometer=stream(ACCEL, np.s_[:25])))


@hint("magnetometer stream", "covers only 0.000 to")
def unused_magnetometer_that_ends_early(user):
    user.integrate(recording(Gyroscope=stream(GYRO), Magnetometer=stream(MAG, np.s_[:25])))


@hint("platform", "nothing names the phone's system")
def browsers_motion_events(user):
    columns = names(gyro="rotationRate.{}", accel="accelerationIncludingGravity.{}")
    user.integrate(log_file(still()[:, :7], columns[:7]))


# Live links

NO_RECONNECT = ["--no-reconnect"]


@error("silence", "No bytes have come from")
def device_that_sends_nothing(user):
    user.follow_device([], options=NO_RECONNECT, status=1)


@error("noise", "but are not understood")
def device_that_sends_no_known_protocol(user):
    user.follow_device(["\x01\x02\x1f\x7f" * 50], options=NO_RECONNECT, status=1)


@error("no gyro", "but no usable gyro samples")
def witmotion_that_sends_only_angles(user):
    frames = (b"\x55\x53" + bytes(8) + b"\xa8") * 50
    user.follow_device([frames], options=NO_RECONNECT, status=1)


@warning("disconnected", "was disconnected after 50 samples")
def device_that_reconnects(user):
    first, second = as_text(gyro_only()[:50]), as_text(gyro_only()[50:], header=[])
    user.follow_device([first], [second], options=["--count=100"])


@warning("clock speed", "read as us, gives 2.5e+04 Hz")
def milliseconds_named_as_microseconds(user):
    rows = changed(gyro_only(), np.s_[:, T], times=1000)

    def device():
        yield as_text(rows[:50], names("time (us)")[:4])
        wait_until(live_track_has_rows)
        time.sleep(0.05)  # 2.5 s on the run's clock.
        yield as_text(rows[50:], header=[])

    user.follow_device(device(), options=["--count=100"])


@warning("window", "--plot has no window")
def drawing_process_that_fails(user):
    def device():
        wait_until(lambda: "window" in user.kinds.values())
        yield as_text(gyro_only()[:50])

    with mock.patch.object(sys, "executable", shutil.which("false")):
        user.follow_device(device(), options=["--plot", "--count=50"])


def http_request(number):
    """Sensor Logger's request with the ten readings of one batch."""
    readings = [
        {"name": "gyroscope", "time": n * 20_000_000, "values": {"x": 0, "y": 0, "z": 0.1}}
        for n in range(10 * number, 10 * number + 10)
    ]
    body = json.dumps({"messageId": number, "sessionId": "s", "deviceId": "d", "payload": readings})
    return f"POST /data HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n{body}"


@warning("lost batches", "batch 1 never came")
def phone_that_loses_a_request(user):
    user.follow_phone(http_request(0), http_request(2), options=["--count=20"])


@warning("large batch", "over 4 MB was refused")
def phone_with_a_long_batch_period(user):
    large = "POST /data HTTP/1.1\r\nContent-Length: 5000000\r\n\r\n"
    user.follow_phone(large, http_request(0), options=["--count=10"])
