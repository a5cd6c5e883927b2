import json

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtp
from dtp.programmer.messages import Topics, id_of, parse_trigger
from dtp.service import asyncapi

GOOD = {
    "id": "t17",
    "scan": {"az_deg": 20, "el_deg": 0},
    "notches": [{"az_deg": [40, 43], "el_deg": [-2, 2], "depth_db": -35}],
    "psll_db": -18,
    "deadline_ms": 50,
}
SCAN = '{"scan": {"az_deg": 1}, '
BAD = [
    ("{oops", "not valid JSON"),
    ("[1]", "JSON object"),
    ("{}", "scan: is required"),
    ('{"scan": {}}', "scan: give az_deg"),
    ('{"scan": {"az_deg": "20"}}', "scan.az_deg"),
    ('{"scan": {"az_deg": true}}', "scan.az_deg"),
    ('{"scan": {"az_deg": NaN}}', "scan.az_deg"),
    ('{"scan": {"az_deg": 1e999}}', "scan.az_deg"),
    ('{"scan": {"az_deg": 91}}', "scan.az_deg"),
    ('{"scan": {"az_deg": 1, "phi_deg": 2}}', "not a mix"),
    (SCAN + '"notchs": []}', "did you mean 'notches'?"),
    (SCAN + '"notches": [{"az_deg": [40, 43]}], "notches": []}', "'notches' is given twice"),
    (SCAN + '"notches": [{"az_deg": [43, 40]}]}', "notches[0].az_deg: give the lower end first"),
    (SCAN + '"notches": [{"az_deg": [40, 43], "depth_db": 35}]}', "notches[0].depth_db"),
    (SCAN + '"notches": [' + ",".join(['{"az_deg": [1, 2]}'] * 17) + "]}", "at most 16"),
    (SCAN + '"deadline_ms": 0}', "deadline_ms"),
    (SCAN + '"id": {"a": 1}}', "id: should be text"),
    (SCAN + '"id": "\\ud800"}', "id: should be text"),
    ("[" * 5000, "nests"),
    (" " * 20_000 + "{}", "the limit is 16,384"),
]


@pytest.mark.parametrize(("payload", "words"), BAD, ids=range(len(BAD)))
def test_bad_triggers_name_the_cause(payload, words):
    with pytest.raises(dtp.InputError) as refusal:
        parse_trigger(payload.encode())
    assert words in str(refusal.value)


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["az_deg", "el_deg", "theta_deg", "depth_db", "x"]), inner, max_size=3
        )
    ),
    max_leaves=8,
)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.dictionaries(st.sampled_from(list(GOOD)), values, max_size=2).map(
        lambda changes: json.dumps(GOOD | changes).encode()
    )
    | st.binary(max_size=60)
)
def test_any_payload_is_a_faithful_trigger_or_an_input_error(payload):
    assert isinstance(id_of(payload), str | int | None)
    try:
        trigger = parse_trigger(payload)
    except dtp.InputError as error:
        assert 0 < len(str(error)) < 2000
    else:
        sent = json.loads(payload)
        assert [list(notch.az_deg) for notch in trigger.notches] == [
            n["az_deg"] for n in sent["notches"]
        ]
        assert (trigger.id, trigger.psll_db) == (sent["id"], sent["psll_db"])
        assert abs(trigger.scan.az_deg) <= 90


def test_the_schema_describes_real_messages(line_table):
    document = asyncapi.document("rig/a")

    def validate(name, message):
        schema = document["components"]["messages"][name]["payload"] | {
            "components": document["components"]
        }
        jsonschema.Draft7Validator(schema).validate(message)

    assert document["asyncapi"] == "3.0.0"
    assert [channel["address"] for channel in document["channels"].values()] == list(
        Topics.under("rig/a")
    )
    validate("trigger", GOOD)
    validate("trigger", {"scan": {"theta_deg": 20, "phi_deg": 45}})
    validate("control", json.loads(dtp.Programmer(line_table).answer(GOOD).to_json()))
    for wrong in ({"notchs": []}, {"notches": [{"az_deg": [0, 200]}]}):
        with pytest.raises(jsonschema.ValidationError):
            validate("trigger", GOOD | wrong)
