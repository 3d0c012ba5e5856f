"""The same models in celerite2, tinygp and smolgp, jitted and in float64."""

import math
import os

import jax
import jax.numpy as jnp

from benchmarks.harness import LENGTHSCALE, NOISE, OUTPUTSCALE

jax.config.update("jax_enable_x64", True)
KERNEL_NAMES = {0.5: "Exp", 1.5: "Matern32", 2.5: "Matern52"}


def _arrays(*tensors):
    return [jnp.asarray(tensor.cpu().numpy().ravel()) for tensor in tensors]


def _step(log_likelihood, x, y, lengthscale):
    """A function that gives the log-likelihood for each point, having computed its gradient too."""
    compiled, data = jax.jit(jax.value_and_grad(log_likelihood)), _arrays(x, y)
    parameters = jnp.array([lengthscale, math.sqrt(OUTPUTSCALE), NOISE, 0.0])
    return lambda: float(jax.block_until_ready(compiled(parameters, *data))[0]) / len(data[0])


def celerite2_step(nu, x, y, lengthscale=LENGTHSCALE):
    """Its Matérn-3/2 term is an approximation, and it has no Matérn-5/2."""
    from celerite2.jax import GaussianProcess, terms

    def log_likelihood(parameters, x, y):
        scale, sigma, noise, mean = parameters
        kernel = terms.RealTerm(a=sigma**2, c=1 / scale) if nu == 0.5 else terms.Matern32Term(sigma=sigma, rho=scale)
        return GaussianProcess(kernel, t=x, diag=noise, mean=mean).log_likelihood(y)

    return _step(log_likelihood, x, y, lengthscale)


def tinygp_step(nu, x, y, lengthscale=LENGTHSCALE):
    import tinygp

    def log_likelihood(parameters, x, y):
        scale, sigma, noise, mean = parameters
        kernel = getattr(tinygp.kernels.quasisep, KERNEL_NAMES[nu])(scale=scale, sigma=sigma)
        return tinygp.GaussianProcess(kernel, x, diag=noise, mean=mean, assume_sorted=True).log_probability(y)

    return _step(log_likelihood, x, y, lengthscale)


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

    arguments = jnp.array([LENGTHSCALE, math.sqrt(OUTPUTSCALE), NOISE]), *_arrays(x, y, new)
    return lambda: jax.block_until_ready(predict(*arguments))
