"""Nulling from readings alone, on hardware with errors that the programmer is not told."""

import math

import numpy as np
import pytest

import dtp
from tests.reference import unit

PLENTY = 10**6


class Receiver:
    def __init__(self, table, *jammers_deg, noise_db=0.0):
        self.positions, self.rng = table.spec.antenna.positions, np.random.default_rng(5)
        self.errors = 10 ** (self.rng.normal(0, 0.5, 100) / 20) * np.exp(
            1j * np.radians(self.rng.normal(0, 5, 100))
        )
        self.jammers_deg, self.noise_db, self.probes = jammers_deg, noise_db, []

    def loss_db(self, word):
        offsets = unit(np.array(self.jammers_deg)) - unit(word.scan.az_deg)
        fields = np.exp(2j * np.pi * offsets @ self.positions.T) @ (word.on * self.errors)
        return 10 * np.log10(1 + 1000 * np.sum(np.abs(fields) ** 2) / self.noise(word))

    def noise(self, word):
        return np.abs(self.errors) ** 2 @ word.on

    def __call__(self, word):
        self.probes.append(word)
        return (
            self.noise_db
            + 10 * np.log10(self.noise(word))
            + self.loss_db(word)
            + self.rng.normal(0, 0.2)
        )


def adapt(programmer, read, az_deg=5, readings=48, noise_db=0, **more):
    trigger = {"scan": {"az_deg": az_deg}, "adapt": {"readings": readings, "noise_db": noise_db}}
    return programmer.adapt(trigger | {"deadline_ms": 60_000} | more, read, evaluations=PLENTY)


def test_a_jammer_is_nulled_and_located_with_acceptable_probes(line_table):
    rig = Receiver(line_table, 27.3, noise_db=-90)
    word = adapt(dtp.Programmer(line_table), rig, noise_db=-90, notches=[{"az_deg": [-50, -48]}])
    assert rig.loss_db(rig.probes[0]) > 10 and rig.loss_db(word) < 2
    assert word.interference_db == pytest.approx(rig.loss_db(word), abs=1)
    assert (word.source, word.final, word.readings) == ("adapted", True, len(rig.probes))
    assert all(
        p.probe and not p.final and p.acceptable and p.notch_db[0] <= -35 for p in rig.probes
    )
    (found,) = word.jammers
    assert min(abs(each.az_deg - 27.3) for each in (found, found.mirror or found)) < 0.2


def test_with_no_jammer_it_stops_after_a_few(line_table):
    word = adapt(dtp.Programmer(line_table), Receiver(line_table))
    assert word.readings <= 4 and not word.jammers and word.interference_db < 0.5


@pytest.mark.slow
def test_what_is_left_of_a_jammer_is_not_taken_for_the_noise(line_table):
    """The noise is not given, or is given 10 dB too high. About one run in twelve then loses more
    than 2.5 dB, and which one turns on the processor's rounding. So it takes twenty runs."""
    losses_db, errors_db = [], []
    for k, jammer_deg in enumerate(np.linspace(18, 55, 20)):
        given = {"noise_db": -80} if k % 2 else {}
        rig = Receiver(line_table, jammer_deg, noise_db=-90)
        trigger = {"scan": {"az_deg": 3}, "adapt": {"readings": 64} | given, "deadline_ms": 60_000}
        word = dtp.Programmer(line_table).adapt(trigger, rig, evaluations=PLENTY)
        losses_db.append(rig.loss_db(word))
        if word.interference_db is None:
            assert "noise" in word.reason
        else:
            errors_db.append(abs(word.interference_db - losses_db[-1]))
    assert np.median(losses_db) < 1.5 and np.percentile(losses_db, 70) < 2.5
    assert len(errors_db) >= 12 and np.median(errors_db) < 1.5


@pytest.mark.slow
def test_adapting_to_a_new_jammer_loses_no_more_than_a_new_programmer_would(line_table):
    programmer, rig = dtp.Programmer(line_table), Receiver(line_table)
    losses_db = []
    for az_deg, jammer_deg in ((4, 33), (-8, -41), (11, 44), (0, -28), (-13, 26)):
        rig.jammers_deg = (jammer_deg,)
        losses_db.append(rig.loss_db(adapt(programmer, rig, az_deg)))
    assert np.median(losses_db[1:]) < 0.7 and max(losses_db) < 3


def track(programmer, rig, dwells, from_s=0.0):
    """The last word of a raster, in which each dwell's reading comes before the next dwell."""
    for dwell in range(dwells):
        trigger = {"scan": {"az_deg": dwell % 21 - 10}, "time_s": from_s + dwell * 0.005}
        trigger |= {"track": {"noise_db": rig.noise_db}, "deadline_ms": 60_000}
        word = programmer.answer(trigger, evaluations=PLENTY)
        programmer.reading(word, rig(word))
    return word


@pytest.mark.parametrize("was_tracked", [False, True])
def test_after_a_step_in_the_noise_adapting_takes_no_longer_than_at_first(line_table, was_tracked):
    """The receiver's gain has changed, so the powers that were learned are in another unit."""
    programmer, before = dtp.Programmer(line_table), Receiver(line_table, -29)
    if was_tracked:
        assert track(programmer, before, 150).jammers
    else:
        assert adapt(programmer, before, az_deg=-3).jammers
    rig = Receiver(line_table, 33, noise_db=-95)
    word = adapt(programmer, rig, az_deg=4, readings=64, noise_db=-95, time_s=0.75)
    assert rig.loss_db(word) < 1.5 and word.readings < 48
    assert word.interference_db == pytest.approx(rig.loss_db(word), abs=1)
    toggles = [probe.toggles for probe in rig.probes[1:7]]
    assert np.median(toggles) > 6, "probes at the old jammer's null would be much alike"


def test_tracks_outlast_a_small_step_in_the_noise_but_not_a_large_one(line_table):
    programmer = dtp.Programmer(line_table)
    track(programmer, Receiver(line_table, -29), 150)
    assert track(programmer, Receiver(line_table, -29, noise_db=2), 2, from_s=0.75).jammers
    word = track(programmer, Receiver(line_table, -29, noise_db=12), 2, from_s=0.76)
    assert not word.jammers and word.interference_db is None


@pytest.mark.slow
def test_a_drop_in_gain_that_is_not_stated_is_learned(line_table):
    losses_db = []
    for jammer_deg in (21, 33, -41, 47, -26):
        programmer = dtp.Programmer(line_table)
        adapt(programmer, Receiver(line_table, -35), az_deg=-3)
        rig = Receiver(line_table, jammer_deg, noise_db=-95)
        losses_db.append(rig.loss_db(adapt(programmer, rig, az_deg=4, readings=64)))
    assert np.median(losses_db) < 2.5 and max(losses_db) < 10


@pytest.mark.slow
def test_what_was_learned_serves_the_next_scan_until_it_is_contradicted(line_table):
    gains_db, mirrors = [], []
    for jammer_deg in (35, 41, -19, -31, 25, -45):
        programmer, rig = dtp.Programmer(line_table), Receiver(line_table, jammer_deg)
        for az_deg in (5, -9):  # the second scan tells the jammer from its mirror image
            word = adapt(programmer, rig, az_deg, 64)
            assert rig.loss_db(word) < 1.5
        mirrors.append(word.jammers[0].mirror)
        earlier = len(rig.probes)
        adapt(programmer, rig, az_deg=0)
        gains_db.append(rig.loss_db(rig.probes[0]) - rig.loss_db(rig.probes[earlier]))
    assert np.mean(gains_db) > 5
    assert mirrors.count(None) >= 4, "a probe at the wrong image must not erase the first scan"
    rig.jammers_deg = (44.0,)
    word = adapt(programmer, rig, az_deg=-9, readings=64)
    assert rig.loss_db(word) < 1.5
    assert word.interference_db == pytest.approx(rig.loss_db(word), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wild", [lambda db: db + 20, lambda db: db - 20, lambda db: math.nan, lambda db: None]
)
def test_one_bad_reading_in_twenty_does_not_spoil_it(line_table, wild):
    rig = Receiver(line_table, 27.3)

    def read(word):
        return wild(rig(word)) if len(rig.probes) % 20 == 4 else rig(word)

    assert rig.loss_db(adapt(dtp.Programmer(line_table), read, readings=56)) < 1.5


def test_with_no_readings_the_first_probe_stays(line_table):
    probes = []
    word = adapt(dtp.Programmer(line_table), probes.append, readings=5)
    assert word.acceptable and word.readings == 0 and {p.mask for p in probes} == {word.mask}


def test_readings_have_a_limit(line_table):
    with pytest.raises(dtp.InputError, match=r"readings.*512"):
        adapt(dtp.Programmer(line_table), Receiver(line_table), readings=513)
