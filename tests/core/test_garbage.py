import gc

import pytest

from bidsdl.core.garbage import collecting_rarely


def count_collections():
    before = gc.get_stats()[0]["collections"]
    kept = [[] for _ in range(50_000)]
    del kept
    return gc.get_stats()[0]["collections"] - before


def test_garbage_is_collected_less_often_only_inside_the_block():
    before = gc.get_threshold()
    with collecting_rarely():
        inside = count_collections()
    with pytest.raises(KeyError), collecting_rarely():
        raise KeyError
    assert gc.get_threshold() == before
    assert 0 < inside < count_collections()
