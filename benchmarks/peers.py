"""The same models in celerite2, tinygp, GPJax and smolgp, jitted and in float64."""

import math
import os

import jax
import jax.numpy as jnp

from benchmarks.harness import LENGTHSCALE, NOISE, OUTPUTSCALE

jax.config.update("jax_enable_x64", True)
SIGMA = math.sqrt(OUTPUTSCALE)
KERNEL_NAMES = {0.5: "Exp", 1.5: "Matern32", 2.5: "Matern52"}


def _arrays(*tensors):
    return [jnp.asarray(tensor.cpu().numpy().ravel()) for tensor in tensors]


def _step(log_likelihood, x, y, *parameters):
    """A function that gives the log-likelihood for each point, having computed its gradient too."""
    compiled, data = jax.jit(jax.value_and_grad(log_likelihood)), _arrays(x, y)
    parameters = jnp.array([*parameters, NOISE, 0.0])
    return lambda: float(jax.block_until_ready(compiled(parameters, *data))[0]) / len(data[0])


def _celerite2(build, x, y, *parameters):
    """``build(terms, *parameters)`` lists the kernel's terms."""
    from celerite2.jax import GaussianProcess, terms

    def log_likelihood(parameters, x, y):
        *own, noise, mean = parameters
        parts = build(terms, *own)
        return GaussianProcess(sum(parts[1:], parts[0]), t=x, diag=noise, mean=mean).log_likelihood(y)

    return _step(log_likelihood, x, y, *parameters)


def celerite2_step(nu, x, y, lengthscale=LENGTHSCALE):
    """Its Matérn-3/2 term is an approximation, and it has no Matérn-5/2."""

    def build(terms, scale, sigma):
        return [terms.RealTerm(a=sigma**2, c=1 / scale) if nu == 0.5 else terms.Matern32Term(sigma=sigma, rho=scale)]

    return _celerite2(build, x, y, lengthscale, SIGMA)


def celerite2_sum(count, x, y):
    def build(terms, *values):
        return [terms.Matern32Term(sigma=sigma, rho=scale) for scale, sigma in zip(values[:count], values[count:])]

    return _celerite2(build, x, y, *(LENGTHSCALE / 2**index for index in range(count)), *[SIGMA] * count)


def celerite2_oscillator(period, quality, x, y):
    def build(terms, rho, q, sigma):
        return [terms.UnderdampedSHOTerm(rho=rho, Q=q, sigma=sigma)]

    return _celerite2(build, x, y, period, quality, SIGMA)


def celerite2_oscillators(pairs, x, y):
    """One rings and one is overdamped. Naming them so spares celerite2 the states of both forms."""

    def build(terms, *values):
        kinds = terms.UnderdampedSHOTerm, terms.OverdampedSHOTerm
        return [kind(rho=rho, Q=q, sigma=sigma) for kind, (rho, q, sigma) in zip(kinds, (values[:3], values[3:]))]

    return _celerite2(build, x, y, *pairs[0], SIGMA, *pairs[1], SIGMA)


def celerite2_seasonal(period, x, y):
    """Matérn-1/2 times the first 13 harmonics of a periodic kernel of lengthscale 1."""

    def build(terms, scale, variance, period, lengthscale):
        weights = variance * jnp.fft.rfft(jnp.exp((jnp.cos(jnp.arange(64) * math.pi / 32) - 1) / lengthscale)).real / 64
        waves = [
            terms.ComplexTerm(a=2 * weights[j], b=0.0, c=1 / scale, d=2 * math.pi * j / period) for j in range(1, 13)
        ]
        return [terms.RealTerm(a=weights[0], c=1 / scale), *waves]

    return _celerite2(build, x, y, LENGTHSCALE, OUTPUTSCALE, period, 1.0)


def tinygp_step(nu, x, y, lengthscale=LENGTHSCALE):
    import tinygp

    def log_likelihood(parameters, x, y):
        scale, sigma, noise, mean = parameters
        kernel = getattr(tinygp.kernels.quasisep, KERNEL_NAMES[nu])(scale=scale, sigma=sigma)
        return tinygp.GaussianProcess(kernel, x, diag=noise, mean=mean, assume_sorted=True).log_probability(y)

    return _step(log_likelihood, x, y, lengthscale, SIGMA)


def gpjax_step(nu, x, y, lengthscale=LENGTHSCALE):
    """Return a training step of GPJax's state-space module, which is a square-root Kalman filter."""
    import gpjax
    from gpjax.state_space import StateSpacePrior, state_space_mll

    def log_likelihood(parameters, x, y):
        scale, variance, noise, mean = parameters
        kernel = getattr(gpjax.kernels, f"Matern{int(2 * nu)}2")(lengthscale=scale, variance=variance)
        # GPJax adds its jitter to the noise, which would make this a different model from ours.
        prior = StateSpacePrior(kernel=kernel, mean_function=gpjax.mean_functions.Constant(mean), jitter=0.0)
        model = prior * gpjax.likelihoods.Gaussian(obs_stddev=jnp.sqrt(noise))
        return state_space_mll(model, gpjax.Dataset(X=x[:, None], y=y[:, None]))

    return _step(log_likelihood, x, y, lengthscale, OUTPUTSCALE)


def smolgp_prediction(nu, x, y, new):
    # With a thread for each core, XLA deadlocks in smolgp's batched solves on a small machine.
    os.environ.setdefault("PJRT_NPROC", str(4 * os.cpu_count()))
    import smolgp

    @jax.jit
    def predict(parameters, x, y, new):
        kernel = getattr(smolgp.kernels, KERNEL_NAMES[nu])(scale=parameters[0], sigma=parameters[1])
        return smolgp.GaussianProcess(kernel, x, noise=jnp.full(x.shape, parameters[2])).predict(
            new, y, return_var=True
        )

    arguments = jnp.array([LENGTHSCALE, SIGMA, NOISE]), *_arrays(x, y, new)
    return lambda: jax.block_until_ready(predict(*arguments))
