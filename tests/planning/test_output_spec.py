"""The channels that a store gets when its recordings have different caps."""

from bidsdl.bids.dataset import open_dataset
from bidsdl.planning.output_spec import resolve_output_spec
from bidsdl.planning.plan import make_plan
from bidsdl.planning.request import Request
from tests.support.datasets import CAP


def test_own_channels_are_those_that_at_least_half_of_the_recordings_have(ds, caplog):
    for number, extra in enumerate([["PO3", "PO4"], ["PO3"], [], []]):
        ds.add(stem=f"sub-0{number}_task-rest", names=[*CAP, *extra])
    request = Request.from_options({"pipeline": "own-channels"})
    plan = make_plan(open_dataset(ds), request)
    spec = resolve_output_spec(plan.recordings, request.pipeline, need_signals=False)
    assert [channel.name for channel in spec.channels] == [*CAP, "PO3"]
    assert spec.failures == {}
    assert "most recordings lack: PO4." in caplog.text
