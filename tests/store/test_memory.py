import multiprocessing

import numpy as np
import pytest

from bidsdl import BidsdlError
from bidsdl.store.memory import allocate, scratch


@pytest.mark.parametrize(
    "make_array", [lambda *shape: allocate(shape, np.uint8, "Less."), lambda *shape: scratch(*shape, "Less.")]
)
def test_running_out_of_memory_gives_one_clear_message(make_array):
    with pytest.raises(BidsdlError, match=r"Not enough memory.* 1,000,000,000 epochs \(1,000,000,000\.0 GB\)\. Less\."):
        make_array(10**9, 10**9)


def test_a_forked_worker_does_not_write_into_its_parents_buffer():
    buffer = scratch(3, 5000, "")
    buffer[:] = 1
    child = multiprocessing.get_context("fork").Process(target=buffer.fill, args=(2,))
    child.start()
    child.join()
    assert child.exitcode == 0
    np.testing.assert_array_equal(buffer, np.ones((3, 5000), np.uint8), strict=True)
