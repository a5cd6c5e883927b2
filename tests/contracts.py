"""What holds for every array, whatever its features. Each function takes a `Case` and asserts."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

import numpy as np
from numba.core import event

import dtp
from dtp.antenna.directions import angle_directions
from dtp.commands.judging import judge_alone
from dtp.formats.sets.reader import read_any_set
from dtp.search.moves import Moves
from dtp.search.problem import Problem
from lookup_tables import export_table
from tests.mixes import Mix

SCAN_DEG = 10.0, 0.0
EVALUATIONS = 60_000


class Case(Mix):
    """A mix with a table of one scan and two notches."""

    def __init__(self, features, folder, seed):
        grid = {
            "scan_az_deg": {"start": 10, "stop": 10, "step": 1},
            "notch_az_deg": {"start": -45, "stop": -35, "step": 10, "width": 2},
        }
        super().__init__(features, folder, seed, table=grid)
        self.rng = np.random.default_rng(seed)

    @cached_property
    def built(self):
        return self.table()

    def demand(self, low_deg=48.0, **more):
        notch = {"az_deg": [low_deg, low_deg + 1.5]}
        return {"scan": {"az_deg": SCAN_DEG[0]}, "notches": [notch], **more}

    def answer(self, programmer, demand):
        return programmer.answer(demand, evaluations=EVALUATIONS)

    def agrees_with_a_direct_sum(self, fields, on, phases, gains):
        """A sum at three frequencies may miss a little of a peak between them."""
        self.check_sites_and_supply(fields, SCAN_DEG, on, phases, gains)
        if fields.get("blanked"):
            return
        stated = max(each["notch_db"][0] for each in (fields, *fields.get("difference", ())))
        true_db = self.notch_db(
            (*fields["notches"][0]["az_deg"], 0, 0), SCAN_DEG, on, phases, gains
        )
        assert (
            -0.06 < stated - true_db < 0.06 + 0.3 * ("band" in self.has)
            or max(stated, true_db) < -50
        )


def _codes(text):
    return np.frombuffer(bytes.fromhex(text), np.uint8) if text else None


def a_moves_column_is_the_true_difference(case):
    problem = Problem(case.spec, dtp.Demand(**case.demand()))
    genes, source = problem.genes, problem.source
    bits = case.rng.random(genes.count) < 0.8
    directions = angle_directions(case.rng.uniform(-60, 60, 5), 0.0)
    directions[:, 3] = case.rng.choice(case.frequency_ratios, 5)
    directions = np.column_stack([directions, case.rng.choice(problem.goal.geometry.channels, 5)])
    directions = directions if "monopulse" in case.has else np.ascontiguousarray(directions[:, :4])
    moves = Moves.of(source, genes.expand(bits))
    singles = np.flatnonzero(genes.sizes == 1)  # coupled flips of neighbours add up only nearly
    is_coupled = bool(case.has & {"reflecting", "isolated"})
    chosen = case.rng.permutation(singles if is_coupled else genes.count)[:3]
    columns = moves.flip_fields(directions, chosen) if len(chosen) else None
    for k, gene in enumerate(chosen):
        flipped = bits ^ (np.arange(genes.count) == gene)
        change = Moves.of(source, genes.expand(flipped)).field(directions) - moves.field(directions)
        assert np.allclose(change * (-1 if bits[gene] else 1), columns[:, :, k].T, atol=0.02)

    if problem.goal.feed.has_free_codes:
        on = genes.expand(bits)
        devices = moves.devices(case.rng.permutation(np.flatnonzero(on))[:3], 1)
        which = np.flatnonzero(devices.highest > devices.middle)
        listed = moves.listed_steps(directions, devices, which, np.ones_like(which))
        start = Moves.of(source, on, moves.codes_after(devices, np.zeros_like(devices.elements)))
        for device, column in zip(which, listed.fields, strict=True):
            codes = moves.codes_after(devices, 1 * (np.arange(len(devices.elements)) == device))
            change = Moves.of(source, on, codes).field(directions) - start.field(directions)
            assert np.allclose(change, column, atol=0.02)


def threads_get_the_verdict_that_one_gets(case):
    goal = Problem(case.spec, dtp.Demand(**case.demand())).goal
    sets = case.rng.random((4, case.size)) < 0.8
    pattern, cut_deg = goal.check(sets[0]).pattern, np.linspace(-60, 60, 400)

    def levels(k):
        verdict = goal.check(sets[k % 4])
        return [verdict.psll_db, *verdict.notch_db, *pattern.level_db(cut_deg + k % 4)]

    with ThreadPoolExecutor(3) as pool:
        assert np.allclose(list(pool.map(levels, range(8))), [levels(k) for k in range(4)] * 2)


def a_batch_agrees_with_the_verdict(case):
    demand = dtp.Demand(**case.demand(psll_db=-10))
    demand = demand.replace(notches=[demand.notches[0].replace(depth_db=-20)])
    sets = case.rng.random((12, case.size)) < np.linspace(0, 1, 12)[:, None] ** 0.4
    evaluator = dtp.Evaluator(case.spec, demand)
    verdicts = [dtp.measure(case.spec, on, demand) for on in sets]
    for name in ("psll_db", "notch_db", "acceptable"):
        expected = [getattr(verdict, name) for verdict in verdicts]
        assert np.allclose(getattr(evaluator, name)(sets), expected, rtol=0, atol=0.05), name
    levels_db = [verdict.pattern.level_db([-30, 22], 5) for verdict in verdicts[1:]]
    amplitudes = 10 ** (np.array([evaluator.level_db(sets[1:], [-30, 22], 5), levels_db]) / 20)
    assert np.allclose(*amplitudes, atol=1e-3)


def a_design_agrees_with_its_file_and_a_direct_sum(case):
    demand = dtp.Demand(**case.demand(psll_db=-12.5))
    design = dtp.thin(case.spec, demand, evaluations=EVALUATIONS // 4, stop_when_acceptable=True)
    design.save(case.folder / "design.json")
    fields = json.loads((case.folder / "design.json").read_text())
    codes = fields.get("phase_codes"), fields.get("gain_codes")
    case.agrees_with_a_direct_sum(fields, design.on, *codes)
    if design.blanked:
        return
    again = judge_alone(read_any_set(case.spec, case.folder / "design.json"), Path()).design
    assert again.acceptable == design.acceptable and abs(again.psll_db - design.psll_db) < 0.01


def a_word_agrees_with_its_file_and_a_direct_sum(case):
    demand = case.demand(max_gain_loss_db=1.6)
    word = case.answer(dtp.Programmer(case.built), demand)
    setting = word.on, word.phase_codes, word.gain_codes
    case.agrees_with_a_direct_sum(json.loads(word.to_json()), *setting)
    if word.blanked:
        return
    assert word.psll_db > case.psll_db(SCAN_DEG, *setting) - 0.06
    assert not word.on[case.failed].any() and word.on[case.stuck_on].all()
    (case.folder / "word.json").write_text(word.to_json())
    again = judge_alone(read_any_set(case.spec, case.folder / "word.json"), Path()).design
    assert again.acceptable == word.acceptable and abs(again.psll_db - word.psll_db) < 0.01
    assert not again.goal.feed.beyond_the_trim(again.goal.steering, again.verdict.codes)


def an_export_agrees_with_a_direct_sum_and_is_not_searched_for(case):
    export_table(case.built, case.folder / "t.json")
    programmer = dtp.Programmer(case.built)
    for entry in json.loads((case.folder / "t.json").read_text())["entries"][1:]:
        on = np.unpackbits(_codes(entry["mask"]))[: case.size]
        codes = _codes(entry.get("phases")), _codes(entry.get("gains"))
        case.agrees_with_a_direct_sum(entry, on, *codes)
        if entry["acceptable"]:
            word = case.answer(programmer, {key: entry[key] for key in ("scan", "notches")})
            assert word.acceptable and word.source != "optimised"


def a_solved_demand_is_not_searched_again_and_nothing_compiles(case):
    programmer = dtp.Programmer(case.built)
    demands = [case.demand(low_deg) for low_deg in (40.0, 55.0, -25.0)]
    with event.install_recorder("numba:compiler_lock") as recorder:
        first = [case.answer(programmer, demand) for demand in demands]
    assert not recorder.buffer
    for word, demand in zip(first, demands, strict=True):
        if word.acceptable:
            again = case.answer(programmer, demand)
            assert again.acceptable and again.source != "optimised"


def a_limit_that_is_met_without_being_stated_is_met_when_stated(case):
    spec = case.spec.replace(accept=case.content["accept"] | {"psll_db": None})
    if spec.thinning.objective != "psll":
        return
    free = dtp.thin(spec, evaluations=EVALUATIONS // 2)
    demand = dtp.Demand(psll_db=min(free.psll_db + 0.5, -1))
    if free.acceptable and "errors" not in case.has:
        assert dtp.thin(spec, demand, evaluations=EVALUATIONS // 2).psll_db < free.psll_db + 0.5


CONTRACTS = (
    a_moves_column_is_the_true_difference,
    threads_get_the_verdict_that_one_gets,
    a_batch_agrees_with_the_verdict,
    a_design_agrees_with_its_file_and_a_direct_sum,
    a_word_agrees_with_its_file_and_a_direct_sum,
    an_export_agrees_with_a_direct_sum_and_is_not_searched_for,
    a_solved_demand_is_not_searched_again_and_nothing_compiles,
    a_limit_that_is_met_without_being_stated_is_met_when_stated,
)
