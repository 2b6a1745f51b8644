"""The textbook filters of the benchmark are correct, so that they can be compared."""

import numpy as np
import pytest

from benchmarks.kalman_forms import FORMS, AdditiveProjected, Manifold, Multiplicative, trial
from imuq.rotation import from_rotvec


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_consistent_from_a_good_start(name):
    assert 0.91 < trial(FORMS[name], np.radians(1), runs=100, seconds=20).within < 0.98


@pytest.mark.parametrize("form", [Multiplicative(), Manifold()])
def test_a_reset_is_the_derivative_of_the_error_that_is_left(form):
    q, change = from_rotvec([[0.3, -1.0, 0.5]]), np.array([[0.9, 0.4, -0.7]])
    corrected, reset = form.correct(q, change)
    nearby, _ = form.correct(q, change + 1e-6 * np.eye(3))
    slopes = form.error(corrected, nearby)[0].T / 1e-6
    assert slopes == pytest.approx(reset[0], abs=1e-5)


def test_renormalizing_the_covariance_makes_the_additive_form_the_multiplicative_one():
    forms = AdditiveProjected(), Multiplicative()
    additive, multiplicative = (trial(form, 1.0, runs=10, seconds=12) for form in forms)
    assert additive.rms_degrees == pytest.approx(multiplicative.rms_degrees, rel=1e-6)
