import pytest

import dtp
from dtp.studies.cases import CASES
from dtp.studies.reproduce import plot_case, reproduce


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bde-squares", "weights-line", "fft"])
def test_quick_reproduction(name):
    results = reproduce([name], quick=True)[name]
    for figures in (result.figures() for result in results):
        assert figures["runs"] == figures["acceptable"] == 2
        if figures["unit"] == "dB":
            assert (
                figures["best"] <= figures["mean"] <= figures["worst"] < figures["published"] + 2.5
            )
    assert plot_case(CASES[name], results).axes


def test_every_case_can_be_set_up():
    assert all(case.rows() for case in CASES.values())


def test_compare_gives_each_method_the_same_budget():
    comparison = dtp.compare(
        dtp.load_spec({"array": {"shape": [40]}}), ["bde", "oga"], seeds=2, evaluations=900
    )
    assert [(row["runs"], row["evaluations"]) for row in comparison.rows()] == [(2, 900)] * 2
    labels = comparison.plot().axes[0].get_legend_handles_labels()[1]
    assert [label.split()[0].strip(":,") for label in labels[:2]] == ["bde", "oga"]
