"""What `fit` returns."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from kp_gpytorch.fitting.statistics import as_array

#: The most entries of a parameter that are printed. A network's weights would fill the screen.
_PRINTED_ENTRIES = 6


@dataclass(frozen=True, repr=False)
class FitResult:
    """The outcome of `fit`, which prints as a table.

    Its tensors are float64 copies on the CPU, so later changes to the model leave it alone.

    Attributes:
        converged: Whether every member of the batch reached a maximum.
        message: A sentence on how the fit ended, with the cure if it did not converge.
        log_likelihood: The log marginal likelihood, or the ELBO, for each observed target. It is a float, or a tensor
            of the batch's shape, which is NaN for a member that could not be fitted.
        log_prior: The log priors for each observed target, in the same form.
        parameters: Each fitted parameter's constrained value, by its name less the ``raw_``. The units are those in
            which the model sees the data, after any of BoTorch's transforms.
        standard_errors: Tensors of the same names and shapes, or ``None`` if they were not asked for. An entry is NaN
            at a bound, and infinite if the data do not determine it.
        evaluations: The number of passes through the model, each of which costs one training step.
        members_converged: Whether each member reached a maximum, as booleans of the batch's shape.
        members_at_bound: Whether a bound holds back a parameter of each member, in the same form.
    """

    converged: bool
    message: str
    log_likelihood: float | Tensor
    log_prior: float | Tensor
    parameters: dict[str, Tensor]
    standard_errors: dict[str, Tensor] | None
    evaluations: int
    members_converged: Tensor | None = None
    members_at_bound: Tensor | None = None

    def __repr__(self) -> str:
        rows = {"log-likelihood for each point": _format_entries(self.log_likelihood, None)}
        if np.nan_to_num(as_array(self.log_prior)).any():
            rows["log prior for each point"] = _format_entries(self.log_prior, None)
        errors = self.standard_errors or {}
        rows |= {name: _format_entries(value, errors.get(name)) for name, value in self.parameters.items()}
        width = max(map(len, rows))
        return "\n".join([self.message, *(f"  {name:{width}}  {text}" for name, text in rows.items())])


def _format_entries(entries: Tensor | float, errors: Tensor | None) -> str:
    values = as_array(entries)
    texts = [f"{value:.6g}" for value in values.flatten()[:_PRINTED_ENTRIES].tolist()]
    if errors is not None:
        texts = [f"{text} ± {error:.3g}" for text, error in zip(texts, errors.flatten()[:_PRINTED_ENTRIES].tolist())]
    return ", ".join(texts) + (f", ... ({values.size} in all)" if values.size > _PRINTED_ENTRIES else "")
