"""Jammers that fade, fill a band and echo, by sums that share nothing with dtp or its simulator."""

import numpy as np
import pytest

import dtp
from tests.unit import Unit, table_of

DWELL_S, HERTZ = 0.005, 1e9


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    sections = {"thinning": {"active": [65, 85]}, "accept": {"psll_db": -17}}
    return table_of(tmp_path_factory.mktemp("t"), [100], array={"frequency_hz": HERTZ}, **sections)


def steady(rng):
    return 1.0


def run(table, dwells=600, fade=steady, band=0.0, echo=0.0, spoil=None, clock=None, jnr=1000):
    """The last word; and for each, the loss to the jammer's mean power, and what it stated."""
    programmer, built = dtp.Programmer(table), Unit(table.spec, 0.1, 0.6)
    losses_db, stated_db = [], []
    for k in range(dwells):
        time_s = k * DWELL_S
        trigger = {"scan": {"az_deg": k % 21 - 10}, "time_s": (clock or float)(time_s), "track": {}}
        word = programmer.answer(trigger, evaluations=10**6)
        weights, az_deg = built.weights(word), -24 - 2 * time_s
        reflected = echo * np.exp(20j * time_s)
        fields = [
            (
                built.waves(az_deg, 0, frequency_ratio)
                + reflected * built.waves(az_deg - 7, 0, frequency_ratio)
            )
            @ weights
            for frequency_ratio in 1 + band * np.linspace(-0.5, 0.5, 15 if band else 1)
        ]
        noise, jamming = np.vdot(weights, weights).real, jnr * np.mean(np.abs(fields) ** 2)
        power_db = 10 * np.log10(noise + fade(built.rng) * jamming) + built.rng.normal(0, 0.2)
        programmer.reading(word, spoil(k, power_db) if spoil else power_db)
        losses_db.append(10 * np.log10(1 + jamming / noise))
        stated_db.append(word.interference_db)
    losses_db, stated_db = np.array(losses_db), np.array(stated_db, float)
    assert np.sum(losses_db - stated_db >= 6) <= 0.01 * np.isfinite(stated_db).sum()
    return word, losses_db, stated_db


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "most_db"),
    [
        ({"fade": lambda rng: 10 ** rng.normal(0, 0.3)}, 1),
        ({"fade": lambda rng: rng.exponential()}, 1),
        ({"band": 0.02}, 2),
        ({"echo": 0.3}, 2.5),
        ({"spoil": lambda k, power_db: min(power_db, 40)}, 1),
        ({"fade": lambda rng: 10 ** rng.normal(0, 0.3), "jnr": 30}, 1),
    ],
    ids=["3 dB", "Rayleigh", "band", "echo", "clipping", "weak"],
)
def test_it_is_nulled_and_what_is_stated_does_not_flatter(table, world, most_db):
    word, losses_db, stated_db = run(table, **world)
    assert np.median(losses_db[300:]) < most_db and np.isfinite(stated_db[300:]).mean() > 0.8
    assert np.nanmedian(np.abs(losses_db - stated_db)[300:]) < 1.5
    assert word.jammers[0].az_deg == pytest.approx(-30, abs=0.3)
    if "echo" not in world:  # two paths beat, which may pass for fading
        assert (word.jammers[0].fluctuation_db > 1.2) == ("fade" in world)
    assert "band" not in world or word.jammers[0].width_deg > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mishap", "at"),
    [
        ({"spoil": lambda k, power_db: power_db if k else -180}, 0),
        ({"spoil": lambda k, power_db: power_db + 50 * (200 <= k < 230)}, 230),
        ({"spoil": lambda k, power_db: -100 if 200 <= k < 230 else power_db}, 230),
        ({"clock": lambda time_s: time_s - 0.7 * (time_s >= 1)}, 200),
        ({"clock": lambda time_s: time_s + 3600 * (time_s >= 1)}, 200),
    ],
    ids=["first reading", "loud burst", "dead receiver", "clock back", "clock forward"],
)
def test_it_recovers_within_200_dwells(table, mishap, at):
    word, losses_db, stated_db = run(table, at + 320, **mishap)
    assert np.median(losses_db[at + 200 :]) < 1
    assert np.isfinite(stated_db[at + 30 :]).sum() >= 50, "its figure must come back too"
    assert word.jammers[0].az_deg == pytest.approx(-24 - 2 * (at + 320) * DWELL_S, abs=0.3)


def test_readings_that_no_jammer_explains_get_no_figure(table):
    rng = np.random.default_rng(0)
    word, _, stated_db = run(
        table, 300, jnr=0, spoil=lambda k, power_db: 20 + rng.uniform(0, 30) * (k // 40 % 2)
    )
    assert np.isnan(stated_db[-10:]).all() and word.reason


@pytest.mark.parametrize("hop", [{}, {"frequency_hz": 1.03 * HERTZ}])
def test_track_inherits_from_adapt_across_a_calibration_or_on_a_hop(table, hop):
    programmer, built = dtp.Programmer(table), Unit(table.spec, 0.3, 3)
    frequency_ratio = hop.get("frequency_hz", HERTZ) / HERTZ

    def loss_db(word):
        weights = built.weights(word, frequency_ratio)
        jamming = 1000 * abs(built.waves(27, 0, frequency_ratio) @ weights) ** 2
        return 10 * np.log10(1 + jamming / word.on.sum())

    trigger = {"scan": {"az_deg": 2}} | hop
    programmer.adapt(
        trigger | {"deadline_ms": 60_000},
        lambda word: loss_db(word) + 10 * np.log10(word.on.sum()),
        evaluations=10**6,
    )
    if not hop:
        programmer.calibrate({"scan": {"az_deg": 0}}, lambda word: built.read(word, 0))
    words = [programmer.answer(trigger | {"track": {}}, evaluations=10**6) for _ in range(5)]
    assert loss_db(dtp.Programmer(table).answer(trigger)) > 15
    assert np.median([*map(loss_db, words)]) < 5  # each is dithered, and none has been read


@pytest.mark.slow
def test_the_difference_channel_is_nulled_too(tmp_path):
    table = table_of(tmp_path, [100], array={"monopulse": "az"}, accept={"psll_db": -15})
    programmer, built, losses_db = dtp.Programmer(table), Unit(table.spec, 0.1, 0.6), []
    for k in range(300):
        trigger = {"scan": {"az_deg": k % 11}, "time_s": k * DWELL_S, "track": {}}
        word = programmer.answer(trigger, evaluations=10**6)
        programmer.reading(word, built.read(word, 31))
        field = built.waves(31) @ (built.weights(word) * np.repeat([-1, 1], 50))
        losses_db.append(10 * np.log10(1 + 1000 * abs(field) ** 2 / word.on.sum()))
    assert np.median(losses_db[150:]) < 3
