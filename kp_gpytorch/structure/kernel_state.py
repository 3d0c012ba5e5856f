"""The state that a kernel keeps between calls."""

from collections.abc import Iterable
from numbers import Integral

from torch import Tensor

from kp_gpytorch.backends.storage import private_copy, same_values
from kp_gpytorch.diagnostics import Reporter, require_finite_inputs, require_float64
from kp_gpytorch.patching import kernel_hooks
from kp_gpytorch.structure.layout import Layout, reusable_tensors
from kp_gpytorch.transforms import under_transform

#: The layouts that a kernel keeps: of the training inputs, a validation set, and one more, such as a fantasy's inputs.
_REMEMBERED_INPUTS = 3


def checked_neighbours(neighbours: object) -> int | None:
    """Return the ``neighbours`` argument of `accelerate` as an int or None, or raise an error that says what suits."""
    if neighbours is None:
        return None
    advice = "30 suits most data, and None approximates nothing."
    if isinstance(neighbours, bool) or not isinstance(neighbours, Integral):
        raise TypeError(f"neighbours must be an integer or None, not {neighbours!r}. {advice}")
    if int(neighbours) < 1:
        raise ValueError(f"neighbours must be at least 1, not {neighbours}. {advice}")
    return int(neighbours)


class KernelState(Reporter):
    """A kernel's state between calls: its options, the layouts of its latest inputs, and the warnings given so far.

    Inputs are recognised by value against a private copy, so no change in place can leave a stale entry.
    Operators pass this object on by identity when linear_operator rebuilds them. Copies and pickles keep only
    what the user asked for.
    """

    def __init__(self, neighbours: int | None = None) -> None:
        super().__init__()
        #: The number of neighbours with which the user allows Vecchia's approximation, or None for no approximation.
        self.neighbours = neighbours
        #: Each layout with its priority, and the priority of the last one to be evicted.
        self._layouts: dict[Layout, int] = {}
        self._clock = 0
        # Every kernel of ours that is made, marked or unpickled gets one of these.
        kernel_hooks.install()

    def __reduce__(self) -> tuple[type, tuple[int | None]]:
        return KernelState, (self.neighbours,)

    def layout(self, x: Tensor) -> Layout:
        """Return the cached layout of these (*batch, n, d) inputs, which holds a copy that nothing will change."""
        if under_transform():
            # Tensors made under a transform must not outlive it.
            require_finite_inputs(x)
            return Layout(x.detach())
        known = self._layouts
        layout = next((each for each in reversed(known) if each.x is x or same_values(each.x, x)), None)
        if layout is not None and layout is next(reversed(known)) and known[layout] == self._clock + x.numel():
            return layout
        # Another thread may be reading the dictionary, so a copy is changed and then put in its place.
        layouts = dict(known)
        if layout is None:
            require_float64(x.device)
            require_finite_inputs(x)
            with reusable_tensors():
                layout = Layout(private_copy(x))
            if len(layouts) == _REMEMBERED_INPUTS:
                self._clock = layouts.pop(min(layouts, key=layouts.__getitem__))
        # GreedyDual (Young, 1994): recent and large inputs stay, so batches of validation points evict each other.
        layouts.pop(layout, None)
        self._layouts = layouts | {layout: self._clock + x.numel()}
        return layout


class ForeignState(KernelState):
    """The state of a matrix that holds none of our kernels, and is only a part of one that does."""


def leading(kernel_states: Iterable[KernelState | None]) -> KernelState | None:
    """Return the state that serves a combination of kernels: the first of our own with the most neighbours."""

    def priority(kernel_state: KernelState) -> int:
        return -1 if isinstance(kernel_state, ForeignState) else kernel_state.neighbours or 0

    return max(filter(None, kernel_states), key=priority, default=None)
