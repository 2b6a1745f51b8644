"""An input for each kind of finding about the sensors, their bias, and the filter."""

import numpy as np

import imuq
from tests.findings.catalogue import hint, warning
from tests.findings.inputs import (
    ACCEL,
    GYRO,
    MAG,
    G,
    T,
    changed,
    gyro_only,
    log_file,
    names,
    simulated,
    still,
)

# The gyro


@hint("gyro unit", "nothing gives the gyro's unit, so rad/s was assumed")
def gyro_alone_with_no_stated_unit(user):
    user.integrate(log_file(gyro_only(), names(gyro="g{}")[:4]))


@warning("gyro scale", "times more than gravity does")
def gyro_set_to_another_range(user):
    user.integrate(log_file(changed(simulated(), np.s_[:, GYRO], times=2)))


@warning("gyro changes", "split the log there")
def range_that_changes_halfway(user):
    user.integrate(log_file(changed(simulated(seconds=36)[:, :7], np.s_[450:, GYRO], times=4)))


@warning("axes", "disagree with how gravity moves")
def gyro_with_one_axis_negated(user):
    user.integrate(log_file(changed(simulated(), np.s_[:, GYRO], times=[1, -1, 1])))


@warning("gyro bias", "a bias too large for --bias auto")
def bias_of_17_degrees_a_second(user):
    user.integrate(log_file(changed(simulated(), np.s_[:, GYRO], plus=[0.3, 0, 0])))


@warning("frozen gyro", "freezes on one reading")
def gyro_that_repeats_a_reading(user):
    rows = simulated()
    user.integrate(log_file(changed(rows, np.s_[175:225, GYRO], to=rows[175, GYRO])))


@warning("clipping", "axis clips at 250 deg/s")
def turn_beyond_the_gyros_range(user):
    t = np.arange(200) / 100
    with user.in_python():
        imuq.integrate(
            np.outer(400 * np.sin(np.pi * t), [0, 0, 1]).clip(-250, 250), t, gyro_unit="deg/s"
        )


@warning("undersampled", "samples a second are too few for the motion")
def coning_sampled_at_10_hz(user):
    user.integrate(log_file(simulated("coning", 6, rate=10)))


@warning("large steps", "the body turns 90° in one step")
def spin_sampled_at_1_hz(user):
    user.integrate(log_file(simulated("spin", rate=1)[:, :4]))


# Its bias


@hint("bias", "where the sensor seems still")
def uncorrected_bias(user):
    rows = changed(simulated(), np.s_[:, GYRO], plus=0.01)
    with user.in_python():
        imuq.integrate(rows[:, GYRO], rows[:, T], accel=rows[:, ACCEL], gyro_unit="rad/s")


@hint("large bias", "comes from one rest")
def slow_turntable(user):
    user.integrate(log_file(changed(still(), np.s_[:, 3], plus=0.07)[:, :7]), "--bias=auto")


@warning("no rest", "--bias auto found no rest")
def bias_from_a_log_that_never_rests(user):
    user.integrate(log_file(simulated()[100:200]), "--bias=auto")


@warning("moving span", "moved in the time range of --bias")
def bias_from_a_time_of_motion(user):
    user.integrate(log_file(gyro_only()), "--bias=1:3")


@hint("hold still", "the bias is learned at rest")
def bias_learned_live(user):
    user.live("--demo", "--bias=auto", "--count=50")


@warning("drift", "in spite of --bias")
def bias_that_is_given_wrongly(user):
    user.integrate(log_file(simulated("poses")), "--bias=0.05,0,0")


# The accelerometer


@warning("accel unit", "It agrees with --accel-unit g")
def g_named_as_metres_per_second_squared(user):
    user.inspect(log_file(changed(still(), np.s_[:, ACCEL], times=1 / G)))


@warning("accel offset", "reads 1.15 g at rest")
def accelerometer_with_an_offset(user):
    user.inspect(log_file(changed(still(), np.s_[:, 6], plus=0.15 * G)))


@warning("accel clipping", "clips at 2 g")
def vibration_beyond_the_accelerometers_range(user):
    rows = simulated()
    shaken = rows[:, ACCEL] + np.outer(2 * G * np.sin(40 * rows[:, T]), [0, 0, 1])
    user.inspect(log_file(changed(rows, np.s_[:, ACCEL], to=shaken.clip(-2 * G, 2 * G))))


@warning("no gravity", "shows no gravity, as if that was taken out")
def linear_acceleration(user):
    user.inspect(log_file(changed(still(), np.s_[:, 6], plus=-G)))


@warning("silent accelerometer", "has no reading in the first 10 s")
def accelerometer_that_starts_late(user):
    user.integrate(log_file(changed(simulated(), np.s_[:275, ACCEL], to=np.nan)), "--fuse=6d")


# The magnetometer


@warning("mag axes", "It agrees with --mag-axes y,x,-z")
def magnetometer_with_the_axes_of_an_mpu9250(user):
    rows = simulated()
    user.inspect(log_file(changed(rows, np.s_[:, MAG], to=rows[:, [8, 7, 9]] * [1, 1, -1])))


@warning("mag offset", "has an offset (hard iron)")
def magnet_fixed_to_the_sensor(user):
    user.inspect(log_file(changed(simulated(), np.s_[:, MAG], plus=[30, -20, 10])))


@warning("frozen mag", "frozen while the sensor turns")
def magnetometer_that_repeats_a_reading(user):
    user.inspect(log_file(changed(simulated(), np.s_[:, MAG], to=[0, 20, -44])))


def beside_a_moving_magnet(rows):
    return changed(rows, np.s_[:, MAG], plus=40 * np.sin(np.outer(rows[:, T], [1.1, 1.7, 2.3])))


@warning("mag disturbed", "does not move as the gyro turns")
def inspected_beside_a_moving_magnet(user):
    user.inspect(log_file(beside_a_moving_magnet(simulated())))


@warning("magnetic field", "disturbed for most of the time")
def fused_beside_a_moving_magnet(user):
    user.integrate(log_file(beside_a_moving_magnet(simulated())), "--fuse=9d")


@warning("magnetic offset", "turned too little to show an offset")
def hard_iron_on_a_still_sensor(user):
    user.integrate(log_file(changed(still(), np.s_[:, 7], plus=150)), "--fuse=9d")


@warning("silent magnetometer", "has no reading in the first 10 s")
def magnetometer_that_starts_late(user):
    user.integrate(log_file(changed(simulated(), np.s_[:275, MAG], to=np.nan)), "--fuse=9d")


# The start pose, and options that suit the log badly


def still_with_specific_force(*force):
    return log_file(changed(still(), np.s_[:, ACCEL], plus=np.subtract(force, [0, 0, G])))


@hint("upside down", "the track starts upside down")
def sensor_with_z_down(user):
    user.integrate(still_with_specific_force(0, 0, -G), "--initial=level")


@hint("gimbal lock", "x axis is near the vertical")
def sensor_with_x_up(user):
    user.integrate(still_with_specific_force(G, 0, 0), "--initial=level")


@warning("mount", "x axis for forward, but that is almost vertical")
def mounting_with_x_up(user):
    user.integrate(still_with_specific_force(G, 0, 0), "--mount=level")


@warning("level", "does not show gravity alone at the start")
def levelling_while_accelerating(user):
    rows = changed(still(), np.s_[:25, 6], plus=0.5 * G)
    user.integrate(log_file(rows), "--initial=level")


@warning("gravity left", "as if gravity were left in it")
def acceleration_from_a_wrong_start_pose(user):
    user.integrate(log_file(still()), "--acceleration=world", "--initial-euler=45,0,0")


@hint("acceleration", "leaves 0.17 m/s² of gravity")
def acceleration_without_fusion(user):
    user.integrate(log_file(still()), "--acceleration=world", "--initial=level")


@hint("fusion method", "--method rk4 has no effect with --fuse")
def step_rule_with_fusion(user):
    user.integrate(log_file(still(1)), "--fuse=6d", "--method=rk4")
