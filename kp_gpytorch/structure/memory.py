"""What a kernel remembers between calls."""

from numbers import Integral

from torch import Tensor

from kp_gpytorch.backends.storage import private_copy, same_values
from kp_gpytorch.diagnostics import Reporter, require_finite_inputs, require_float64
from kp_gpytorch.structure.layout import Layout, reusable_tensors
from kp_gpytorch.transforms import under_transform

_REMEMBERED_INPUTS = 2


def checked_neighbours(neighbours: object) -> int | None:
    """The ``neighbours`` argument of `accelerate`."""
    if neighbours is None:
        return None
    advice = "30 suits most data, and None approximates nothing."
    if isinstance(neighbours, bool) or not isinstance(neighbours, Integral):
        raise TypeError(f"neighbours must be an integer or None, not {neighbours!r}. {advice}")
    if int(neighbours) < 1:
        raise ValueError(f"neighbours must be at least 1, not {neighbours}. {advice}")
    return int(neighbours)


class Memory(Reporter):
    """The structure of the latest training inputs, and the warnings given so far.

    Inputs are recognised by value against a private copy, so no change in place can leave a stale entry.
    Operators pass this object on by identity when linear_operator rebuilds them. Copies and pickles keep only
    what the user asked for.
    """

    def __init__(self, neighbours: int | None = None) -> None:
        super().__init__()
        #: The user allows an approximation with this many neighbours.
        self.neighbours = neighbours
        self._entries: list[Layout] = []

    def __reduce__(self) -> tuple[type, tuple[int | None]]:
        return Memory, (self.neighbours,)

    def layout(self, x: Tensor) -> Layout:
        """What is known of these (*batch, n, d) inputs. It holds a copy of them that nothing will change."""
        if under_transform():
            # Tensors made under a transform must not outlive it.
            require_finite_inputs(x)
            return Layout(x.detach())
        for entry in self._entries:
            if entry.x is x or same_values(entry.x, x):
                return entry
        require_float64(x.device)
        require_finite_inputs(x)
        with reusable_tensors():
            entry = Layout(private_copy(x))
        self._entries = [entry, *self._entries][:_REMEMBERED_INPUTS]
        return entry
