"""The upstream tests that must fail under `accelerate`. Only an asserted internal and `torch.jit.trace` qualify."""

#: Each reason, with the ends of the names of its tests.
EXPECTED_FAILURES = {
    "It asserts the class of a kernel's operator, which is ours.": [
        "TestAdditiveAndProductKernel::test_kernel_output",
        "TestAdditiveAndProductKernel::test_kernel_output_no_structure",
        "TestConstantKernel::test_constant_kernel",
        "TestLinearRegressionSmallD::test_mean_abs_error",
        "TestLinearRegressionLargeD::test_mean_abs_error",
        "TestOrthogonalAdditiveKernel::test_orthogonal_additive_kernel",
    ],
    "It asserts GPyTorch's warning that filling in missing targets makes the matrix dense. Ours stays structured.": [
        "TestMissingData::test_single",
        "TestMissingData::test_single_batch",
        "TestMissingData::test_multitask",
    ],
    "It asserts that a cached factorisation is still used after the noise has changed. Ours follows the noise.": [
        "TestSimpleGPRegression::test_posterior_latent_gp_and_likelihood_fast_pred_var",
        "TestWhiteNoiseGPRegression::test_posterior_latent_gp_and_likelihood_fast_pred_var",
    ],
    "It counts the calls of an internal method, which we call again to check that our reading of the model holds.": [
        "TestExactGPHooks::test_get_train_prior_distribution_hook",
        "TestHierarchicalConditionalKernelGP::test_with_input_transforms",
    ],
    "It asserts that GPyTorch's conjugate gradients run. Our solve is exact.": [
        "TestLatentKroneckerGP::test_posterior",
    ],
    "It asserts the rounding of float32 arithmetic, to less than a unit in the last place. We compute in float64.": [
        "TestPolynomialKernel::test_computes_quadratic_kernel",
        "TestPolynomialKernel::test_computes_cubic_kernel",
        "TestPolynomialKernel::test_quadratic_kernel_batch",
        "TestPolynomialKernel::test_cubic_kernel_batch",
    ],
    "It reads the weights inside BoTorch's own class of sample path.": [
        "TestPosteriorSamplers::test_draw_matheron_paths",
    ],
    "It calls torch.jit.trace, which we refuse.": [
        "TestBatchedMultiOutputGPyTorchModel::test_posterior_in_trace_mode",
    ],
}


def reason_to_fail(test):
    """Return the reason for which the test of this pytest node ID must fail, or None."""
    return next((reason for reason, names in EXPECTED_FAILURES.items() if test.endswith(tuple(names))), None)
