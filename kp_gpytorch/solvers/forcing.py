"""A Matérn kernel's ``method`` argument, where the user has forced one: it runs, or a warning says that it did not."""

from collections.abc import Iterable

from kp_gpytorch.diagnostics import KPWarning, Reporter

#: The values of a Matérn kernel's ``method``, beside "auto".
FORCED_METHODS = ("packets", "state_space")
_WHERE_IT_RUNS = {
    "packets": "a lone Matérn on a line, and a product of Matérns on a grid with no noise",
    "state_space": "a few Matérns on a line, their product on a full grid, and training with other terms of few states",
}


class UnusedMethodWarning(KPWarning):
    """A kernel's ``method`` was forced, but cannot do this work on this model, so another solver ran.

    The answer is that solver's, as it would be with ``method="auto"``.
    """


def warn_of_unused_method(reporter: Reporter, method: str, instead: str) -> None:
    """Warn that the solver named by ``instead`` ran in place of a forced ``method``. "auto" gives no warning."""
    if method in FORCED_METHODS:
        reporter.warn(
            UnusedMethodWarning,
            f'The forced method "{method}" cannot do this work on this model, so {instead} ran instead. It serves '
            f'{_WHERE_IT_RUNS[method]}, where memory allows. Use method="auto".',
        )


def common_method(methods: Iterable[object], reporter: Reporter) -> str:
    """Return the method of a combination of kernels: the first that is forced. Any other forced one warns."""
    forced = [method for method in methods if isinstance(method, str) and method in FORCED_METHODS]
    for method in forced:
        if method != forced[0]:
            reporter.warn(
                UnusedMethodWarning,
                f'The kernels of one covariance force both "{forced[0]}" and "{method}", so the second is ignored. '
                "Give them the same method.",
            )
    return forced[0] if forced else "auto"
