"""Policies that keep a count in all sorts of places. Each maker gives (tick, read)."""

import array
import dataclasses
import functools
import types
from collections import OrderedDict, defaultdict, deque

import numpy as np


def in_item(make, key):
    def maker():
        held = {"deep": [(make(),)]}

        def tick():
            held["deep"][0][0][key] += 1

        return tick, lambda: int(held["deep"][0][0][key])

    return maker


def in_length(make, add):
    def maker():
        held = types.SimpleNamespace(items=make())
        return lambda: add(held.items, len(held.items)), lambda: len(held.items)

    return maker


def in_method(kind):
    def maker():
        held = kind()
        return functools.partial(held.tick), lambda: held.count

    return maker


class Counter:
    count = 0  # an instance has none of its own until it ticks

    def tick(self):
        self.count += 1


class Slotted:
    __slots__ = ("__count",)
    count = property(lambda self: getattr(self, "_Slotted__count", 0))

    def tick(self):
        self.__count = self.count + 1


@dataclasses.dataclass(frozen=True)
class Frozen:
    count: int = 0

    def tick(self):
        object.__setattr__(self, "count", self.count + 1)


def in_class():
    class Shared:
        count = 0

        @classmethod
        def tick(cls):
            cls.count += 1

    return Shared.tick, lambda: Shared.count


def in_closure():
    count = 0

    def tick():
        nonlocal count
        count += 1

    return tick, lambda: count


def in_global():
    names = {}
    exec("n = 0\ndef tick():\n global n\n n += 1\ndef read():\n return n", names)
    return names["tick"], names["read"]


def in_default():
    def tick(counts=[0], step=1):  # noqa: B006
        counts[0] += step
        return counts[0]

    return tick, lambda: tick(step=0)


def in_objects():
    table = np.array([Counter(), Counter()])
    return lambda: table[1].tick(), lambda: table[1].count


def in_view():
    memory = np.zeros(4)
    view = memory[2:]
    return lambda: memory.__iadd__(1), lambda: int(view[0])


def in_tensor():
    import torch

    memory = np.zeros(1)
    tensor = torch.from_numpy(memory)
    return lambda: memory.__iadd__(1), lambda: int(tensor[0])


def in_weights():
    import torch

    weight = torch.nn.Parameter(torch.zeros(()))
    optimiser = torch.optim.SGD([weight], lr=1)

    def tick():
        optimiser.zero_grad()
        (-weight).backward()
        optimiser.step()

    return tick, lambda: int(weight.detach())


COUNTS = {
    "list": in_item(lambda: [0], 0),
    "defaultdict": in_item(lambda: defaultdict(int, seen=0), "seen"),
    "array": in_item(lambda: np.zeros(3), 1),
    "array.array": in_item(lambda: array.array("d", [0]), 0),
    "set": in_length(set, set.add),
    "deque": in_length(deque, deque.appendleft),
    "bytearray": in_length(bytearray, lambda items, _: items.append(1)),
    "OrderedDict": in_length(OrderedDict, OrderedDict.setdefault),
    "attribute": in_method(Counter),
    "slots": in_method(Slotted),
    "frozen": in_method(Frozen),
    "class": in_class,
    "closure": in_closure,
    "global": in_global,
    "default": in_default,
    "objects": in_objects,
    "view": in_view,
    "tensor": in_tensor,
    "weights": in_weights,
}
