import json

import numpy as np
import pytest
from scipy.io import loadmat

import dtp
from dtp.base.work_budget import WorkBudget
from dtp.programmer.control.actions import Job
from dtp.programmer.control.controller import Controller
from tests.rig import run_dtp, wait_until
from tests.unit import Unit, table_of


def dwells(count, **more):
    notches = [{"az_deg": [40, 42]}]
    return [
        {"id": k, "scan": {"az_deg": k % 301 / 10 - 15}, "notches": notches, "time_s": k / 200}
        | more
        for k in range(count)
    ]


@pytest.mark.slow
def test_each_dwell_gets_its_own_verified_word(line_table):
    programmer, built = dtp.Programmer(line_table), Unit(line_table.spec)
    in_force, words = programmer.answer({"scan": {"az_deg": 0}}), programmer.schedule(dwells(400))
    assert [(w.id, w.time_s) for w in words] == [(k, k / 200) for k in range(400)]
    assert max(built.level_db(word, (40, 42)) for word in words) <= -35
    assert [w.toggles for w in words[1:]] == np.sum(
        np.diff([w.on for w in words], axis=0), 1
    ).tolist()
    assert programmer.dcc.latest is in_force


@pytest.mark.parametrize("bad", [{"scan": {"az_deg": 200}}, {"adapt": {}}, {"active": 101}])
def test_a_bad_dwell_is_named_by_its_place(line_table, bad):
    with pytest.raises(dtp.InputError, match=r"dwells\[2\]"):
        dtp.Programmer(line_table).schedule([*dwells(2), *dwells(1, **bad)])


def test_a_stream_of_new_schedules_does_not_starve_one_that_has_begun(line_table):
    controller, words = Controller(line_table), 0
    actions = controller.schedules.receive({"id": "long", "dwells": dwells(20)}, 0)
    for number in range(8):  # a new schedule comes during each job
        actions += controller.schedules.receive({"id": number, "dwells": dwells(1)}, 0)
        (job,) = (each for each in actions if isinstance(each, Job))
        actions = controller.finished(job, job.work(WorkBudget(evaluations=60_000)), 0)
        parts = [each.message for each in actions if not isinstance(each, Job)]
        words += sum(len(part.words) for part in parts if part.id == "long")
    assert words == 20


def test_a_dwell_is_judged_at_its_own_frequency_and_count(tmp_path):
    delays_ns = np.random.default_rng(0).uniform(0, 2, 60)
    (tmp_path / "cal.csv").write_text("gain_db,delay_ns\n" + "".join(f"0,{t}\n" for t in delays_ns))
    sections = {"control": {"phase_bits": 6}, "hardware": {"calibration": "cal.csv"}}
    table = table_of(tmp_path, [60], array={"frequency_hz": 1e9}, **sections)
    (word,) = dtp.Programmer(table).schedule(dwells(1, frequency_hz=1.06e9, active=44))
    built = Unit(table.spec)
    built.responses = np.exp(-2j * np.pi * 1.06 * delays_ns)
    assert (word.version, word.frequency_hz, word.active, word.on.sum()) == (3, 1.06e9, 44, 44)
    assert built.level_db(word, (40, 42), frequency_ratio=1.06) == pytest.approx(
        word.notch_db[0], abs=0.05
    )


def test_from_a_sheet_to_exports(line_file, tmp_path):
    rows = [f"{5 * k};{k % 3 * 2.5};40;42".replace(".", ",") for k in range(12)]
    header = "Sector search\nTime (ms);Azimuth (deg);Notch from;Notch to\n"
    (tmp_path / "d.csv").write_text(header + "\n".join(rows), "utf-16")

    def export(name, *options):
        return run_dtp("schedule", line_file, "d.csv", "--out", name, *options, cwd=tmp_path)

    assert export("s.json").returncode == export("s.mat", "--slots", 8).returncode == 0
    words, loaded = (
        json.loads((tmp_path / "s.json").read_text())["words"],
        loadmat(tmp_path / "s.mat"),
    )
    masks = [
        np.packbits(loaded["on"][int(slot)]).tobytes().hex() for slot in loaded["slot"].ravel()
    ]
    assert masks == [word["mask"] for word in words]
    assert (words[4]["time_s"], words[4]["scan"]["az_deg"]) == (0.02, 2.5)
    (tmp_path / "d.csv").write_text("az,notch from,notch to\n0,20,24\n0,40,44\n0,-34,-30")
    assert "3" in export("few.h", "--slots", 1).stderr and not (tmp_path / "few.h").exists()


def test_over_mqtt_a_fault_sends_it_again_until_it_is_cancelled(
    broker, processes, watch, line_file
):
    processes.dtp("serve", line_file, "--broker", broker.url)
    rig = watch(broker.port)
    rig.wait("status", state="online")

    def whole(revision):
        def words():
            return [w for part in rig.all("sequence", revision=revision) for w in part["words"]]

        wait_until(lambda: len(words()) == 500)
        return [dtp.ControlWord(**word) for word in words()]

    rig.publish("schedule", {"id": "s", "dwells": dwells(500)})
    assert [word.id for word in whole(0)] == list(range(500))
    rig.publish("fault", {"failed": [50]})
    assert not any(word.on[50] for word in whole(1))
    rig.publish("schedule", {"id": "s", "cancel": True})
    rig.publish("schedule", {"id": "bad", "dwells": [{}]})
    assert "dwells[0]" in rig.wait("event", id="bad")["message"]
    rig.publish("fault", {"failed": [51]})
    assert rig.ask({"id": "t", "scan": {"az_deg": 1}})["seq"] == 1001
    assert not rig.all("sequence", revision=2) and len(rig.all("control")) == 1
