import logging
import threading
import tracemalloc

import numpy as np
import pytest

from crmac_baselines.interop.objects.restoring import fingerprint, restored_afterwards
from stateful import COUNTS


@pytest.mark.parametrize("make", COUNTS.values(), ids=COUNTS)
def test_state_is_put_back_wherever_it_lies(make):
    tick, read = make()
    with restored_afterwards(tick) as loan:
        before = fingerprint(tick)
        tick(), tick()
        assert read() == 2
        assert fingerprint(tick) != before
        loan.restore()
        assert read() == 0
        tick()
    assert read() == 0
    tick()
    assert read() == 1


def test_it_is_put_back_in_place_and_in_order_after_an_interruption():
    inner = [1, 2]
    outer = {"a": inner, "b": 0}

    def interrupted():
        with restored_afterwards(outer):
            outer.pop("a").reverse()
            outer["a"] = []
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert list(outer.items()) == [("a", [1, 2]), ("b", 0)]
    assert outer["a"] is inner


def test_a_buffer_in_many_pieces_is_not_copied_whole():
    pieces, small = [np.zeros(1_000_000) for _ in range(40)], np.zeros(2)
    tracemalloc.start()
    with restored_afterwards(pieces, small):
        small += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert not small.any()


def test_a_lazy_layer_still_works():
    torch = pytest.importorskip("torch")
    layer = torch.nn.LazyLinear(2)
    with restored_afterwards(layer):
        first = layer(torch.ones(1, 3))
    assert layer(torch.ones(1, 3)).equal(first)


def test_tensors_of_every_kind_may_be_held():
    torch = pytest.importorskip("torch")
    with torch.inference_mode():
        inferred = torch.zeros(2, dtype=torch.bfloat16)
    held = [
        inferred,
        torch.empty(2, device="meta"),
        torch.eye(2).to_sparse(),
        torch.ones(1).expand(3),
    ]
    with restored_afterwards(held), torch.inference_mode():
        before = fingerprint(held)
        inferred += 1
        assert fingerprint(held) != before
    assert not inferred.any()


def test_only_the_borrowers_logging_is_dropped(caplog):
    other = threading.Thread(target=logging.warning, args=["other thread"])
    with restored_afterwards():
        logging.getLogger("wrapper").warning("scoring")
        other.start(), other.join()
    logging.warning("afterwards")
    assert caplog.messages == ["other thread", "afterwards"]
