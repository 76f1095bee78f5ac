"""Inherited HED under a nearer sidecar that has only `Levels`."""

import pytest

import bidsdl

ROOT = {"Levels": {"1": "Eyes open.", "2": "Eyes closed."}, "HED": {"1": "Eyes-open", "2": "Eyes-closed"}}


@pytest.mark.parametrize(
    ("levels", "closed", "note"),
    [
        ({"1": "eyes open", "2": {"Description": "eyes-closed"}}, [20], None),
        ({"1": "eyes closed", "2": "eyes open"}, [0], "HED that belongs to its nearer description"),
        ({"2": "a tone", "3": "eyes closed"}, [40], '"2" has no HED there'),
    ],
)
def test_inherited_hed_follows_the_nearer_meaning_of_a_value(ds, caplog, levels, closed, note):
    ds.write("events.json", {"value": ROOT})
    ds.add([(0, 20, 1), (20, 20, 2), (40, 20, 3)]).write("sub-01/sub-01_events.json", {"value": {"Levels": levels}})
    assert bidsdl.select(ds, hed="Eyes-closed")["onset"].tolist() == closed
    assert note in caplog.text if note else "nearer" not in caplog.text
