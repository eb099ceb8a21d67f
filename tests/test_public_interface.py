"""Released names, signatures, environment ids and flags can only grow."""

import json

import pytest
from public_interface import RECORD, breaks, describe


def test_nothing_released_is_lost_moved_or_given_another_default():
    assert breaks(json.loads(RECORD.read_text("utf-8")), describe()) == []


@pytest.mark.parametrize(
    ("now", "complaint"),
    [
        ({}, "f is gone"),
        ({"f": {}}, "f has lost x"),
        ({"f": {"x": [1, "0"]}}, "f has moved x"),
        ({"f": {"x": [0, "1"]}}, "f has another default for x"),
        ({"f": {"x": [0, "0"], "y": [1, None]}}, "f now requires y"),
    ],
)
def test_each_kind_of_break_is_seen(now, complaint):
    assert breaks({"f": {"x": [0, "0"]}}, now) == [complaint]
