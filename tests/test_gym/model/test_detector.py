import numpy as np
import pytest

from crmac_gym import (
    Scenario,
    detection,
    false_alarm,
    minimum_sensing_time,
    or_fusion,
    threshold_for_false_alarm,
)

TIMES = [0.2, 0.4, 0.6, 0.8]


def test_probabilities_match_the_reference():
    alarms = [0.23603032549884584, 0.15855788940000687, 0.1115244425270489, 0.08030172619624727]
    detections = [0.7353802127605982, 0.8176671446012302, 0.8680188783850079, 0.9021380785464942]
    assert false_alarm(TIMES, 1.05, 1e6) == pytest.approx(alarms, rel=1e-9)
    assert detection(TIMES, 1.05, 1e6, -10) == pytest.approx(detections, rel=1e-9)


def test_probabilities_match_simulated_complex_samples():
    parts = np.random.default_rng(0).normal(0, np.sqrt(0.5), (200_000, 10, 2))
    energy = (parts**2).sum(axis=2).mean(axis=1)
    assert (energy > 1.2).mean() == pytest.approx(false_alarm(0.01, 1.2, 1e6), abs=0.004)
    assert (2 * energy > 1.2).mean() == pytest.approx(
        detection(0.01, 1.2, 1e6, snr_db=0), abs=0.004
    )


def test_at_least_one_sample_is_taken():
    assert false_alarm(1e-6, 1.5, 1e6) == pytest.approx(np.exp(-1.5))


def test_or_fusion():
    assert or_fusion([0.5, 0.2]) == pytest.approx(0.6)


def test_the_paper_preset_has_the_papers_false_alarm_rate():
    assert threshold_for_false_alarm(0.03, 0.1, 1e6) == pytest.approx(
        Scenario.preset("paper").threshold
    )


def test_the_papers_own_constants_need_98_ms():
    assert minimum_sensing_time(0.03, 1.006, 1e6) == pytest.approx((1.8807936 / 0.006) ** 2 / 1e3)


def test_impossible_targets_are_refused():
    with pytest.raises(ValueError, match="rate = 1"):
        threshold_for_false_alarm(1, 0.1, 1e6)
    with pytest.raises(ValueError, match="threshold = 1"):
        minimum_sensing_time(0.03, 1, 1e6)
