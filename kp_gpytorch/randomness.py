"""The same random draws at each evaluation, for dropout and sampled likelihoods, from a generator of our own.

torch's global generator belongs to the whole process, so seeding it would disturb other threads. A dispatch mode
belongs to one thread.
"""

import functools
import threading
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_BORROWING = threading.Lock()


@functools.cache
def _with_generator(operation: Any) -> Any:
    """Return the overload of a random operation that takes a generator and the same other arguments, if it has one."""

    def names(overload: Any) -> list[str]:
        return [each.name for each in overload._schema.arguments]

    packet = operation.overloadpacket
    for overload in (operation, *(getattr(packet, name) for name in packet.overloads())):
        if "generator" in names(overload) and {*names(overload)} == {*names(operation), "generator"}:
            return overload
    return None


class FixedDraws(TorchDispatchMode):
    """A context in which this thread's random operations draw from a freshly seeded generator.

    Every operation inside passes through Python, so a model that never draws should not be run in it again.
    """

    def __init__(self) -> None:
        super().__init__()
        self._generators: dict[torch.device, torch.Generator] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # torch would otherwise import its compiler at the first operation, which takes seconds.
        return False

    @property
    def has_drawn(self) -> bool:
        """Whether any operation was random."""
        return bool(self._generators)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in operation.tags or any(
            isinstance(each, torch.Generator) for each in (*args, *kwargs.values())
        ):
            return operation(*args, **kwargs)
        like = next((each.device for each in args if isinstance(each, torch.Tensor)), "cpu")
        device = torch.device(kwargs.get("device") or like)
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(0)
        generator, overload = self._generators[device], _with_generator(operation)
        if overload is not None:
            return overload(*args, **{**kwargs, "generator": generator})
        # A few operations, such as dropout on a GPU, take no generator. They borrow the global one for that call alone.
        is_cuda = device.type == "cuda"
        shared = torch.cuda.default_generators[device.index or 0] if is_cuda else torch.default_generator
        with _BORROWING:
            state = shared.get_state()
            try:
                shared.set_state(generator.get_state())
                return operation(*args, **kwargs)
            finally:
                generator.set_state(shared.get_state())
                shared.set_state(state)
