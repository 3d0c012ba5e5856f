"""What `fit` returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

#: Entries of a parameter that are printed. A network's weights would fill the screen.
_SHOWN = 6


@dataclass(frozen=True, repr=False)
class FitResult:
    """The outcome of a fit. Its tensors are float64 copies on the CPU, so later changes to the model leave it alone."""

    #: Whether every member of the batch reached a maximum, and if not, why.
    converged: bool
    message: str
    #: The log marginal likelihood, or the ELBO, and the log priors. Each is for each observed target, and is a
    #: float, or a (*batch,) tensor for a batch.
    log_likelihood: float | Tensor
    log_prior: float | Tensor
    #: Each fitted parameter's constrained value, by its name less the ``raw_``.
    parameters: dict[str, Tensor]
    #: The same names and shapes, or None if they were not asked for.
    standard_errors: dict[str, Tensor] | None
    #: Passes through the model. Each costs one training step.
    evaluations: int

    def __repr__(self) -> str:
        rows = {
            "log-likelihood for each point": _entries(torch.as_tensor(self.log_likelihood, dtype=torch.float64), None)
        }
        if (log_prior := torch.as_tensor(self.log_prior, dtype=torch.float64)).any():
            rows["log prior for each point"] = _entries(log_prior, None)
        errors = self.standard_errors or {}
        rows |= {name: _entries(value, errors.get(name)) for name, value in self.parameters.items()}
        width = max(map(len, rows))
        return "\n".join([self.message, *(f"  {name:{width}}  {text}" for name, text in rows.items())])


def _entries(values: Tensor, errors: Tensor | None) -> str:
    texts = [f"{value:.6g}" for value in values.flatten()[:_SHOWN].tolist()]
    if errors is not None:
        texts = [f"{text} ± {error:.3g}" for text, error in zip(texts, errors.flatten()[:_SHOWN].tolist())]
    return ", ".join(texts) + (f", ... ({values.numel()} in all)" if values.numel() > _SHOWN else "")
