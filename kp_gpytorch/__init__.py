"""Exact Gaussian process regression in linear time, for stock GPyTorch and BoTorch code."""

from importlib import import_module, metadata

from kp_gpytorch import hooks, settings
from kp_gpytorch.density import log_density
from kp_gpytorch.designs import full_grid, sparse_grid
from kp_gpytorch.diagnostics import (
    ApproximateFallbackWarning,
    ApproximationWarning,
    BackendFallbackWarning,
    ConvergenceWarning,
    DenseFallbackWarning,
    KPWarning,
    PacketAccuracyWarning,
    PrecisionLossWarning,
)
from kp_gpytorch.explanation import explain
from kp_gpytorch.fitting import BoundWarning, FitWarning, fit
from kp_gpytorch.kernels import (
    KPAdditiveKernel,
    KPFeatureKernel,
    KPMaternKernel,
    KPMaternKernelGrad,
    KPOscillatorKernel,
    KPWhiteNoiseKernel,
    KPWienerKernel,
)
from kp_gpytorch.likelihoods import NoiselessLikelihood
from kp_gpytorch.marking import accelerate
from kp_gpytorch.models import KPExactGP, KPVariationalGP, NegativeBinomialLikelihood, PoissonLikelihood
from kp_gpytorch.models.variational import UntrainedWarning
from kp_gpytorch.operators.basis import PacketBasis
from kp_gpytorch.operators.kernel import KPLinearOperator
from kp_gpytorch.patching import kernel_hooks
from kp_gpytorch.prediction.approximation import approximation_error
from kp_gpytorch.prediction.leave_one_out import KPLeaveOneOutPseudoLikelihood, leave_one_out
from kp_gpytorch.prediction.observations import MaskedDataWarning
from kp_gpytorch.prediction.slopes import derivative_posterior
from kp_gpytorch.prediction.terms import term_posteriors
from kp_gpytorch.solvers.forcing import UnusedMethodWarning
from kp_gpytorch.streaming import Stream, backtest, one_step_ahead
from kp_gpytorch.variational import KPVariationalStrategy
from kp_gpytorch.variational.loading import OtherInputsWarning

__all__ = [
    "ApproximateFallbackWarning",
    "ApproximationWarning",
    "BackendFallbackWarning",
    "BoundWarning",
    "ConvergenceWarning",
    "DenseFallbackWarning",
    "FitWarning",
    "KPAdditiveKernel",
    "KPExactGP",
    "KPFeatureKernel",
    "KPLeaveOneOutPseudoLikelihood",
    "KPLinearOperator",
    "KPMaternKernel",
    "KPMaternKernelGrad",
    "KPOscillatorKernel",
    "KPVariationalGP",
    "KPVariationalStrategy",
    "KPWarning",
    "KPWhiteNoiseKernel",
    "KPWienerKernel",
    "MaskedDataWarning",
    "NegativeBinomialLikelihood",
    "NoiselessLikelihood",
    "OtherInputsWarning",
    "PacketAccuracyWarning",
    "PacketBasis",
    "PoissonLikelihood",
    "PrecisionLossWarning",
    "Stream",
    "UntrainedWarning",
    "UnusedMethodWarning",
    "accelerate",
    "approximation_error",
    "backtest",
    "derivative_posterior",
    "explain",
    "fit",
    "full_grid",
    "leave_one_out",
    "log_density",
    "one_step_ahead",
    "settings",
    "sparse_grid",
    "term_posteriors",
]

try:
    __version__ = metadata.version("kp_gpytorch")
except metadata.PackageNotFoundError:
    # A checkout that is not installed has no metadata.
    __version__ = "0+unknown"

kernel_hooks.add("gpytorch", hooks.install)
# Only a program that uses BoTorch spends the time to import it.
kernel_hooks.add("botorch", lambda: import_module("kp_gpytorch.botorch.hooks").install())
