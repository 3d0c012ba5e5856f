"""Two models that hold one likelihood, and so one exposure."""

import copy

import numpy as np
import pytest

from kp_gpytorch import KPMaternKernel, KPVariationalGP, PoissonLikelihood


@pytest.mark.parametrize("restored", [list, copy.deepcopy])
def test_one_model_cannot_change_the_exposure_of_another(restored):
    x, likelihood = np.arange(5.0), PoissonLikelihood(exposure=np.ones(5))
    first, second = restored([KPVariationalGP(x, x, KPMaternKernel(), likelihood) for _ in range(2)])
    second.set_train_data(targets=x + 1)
    with pytest.raises(ValueError, match="Another model shares"):
        second.set_train_data(x + 9, x, exposure=x + 50)
    assert second.train_targets.tolist() == (x + 1).tolist()
    second.likelihood = copy.deepcopy(second.likelihood)
    second.set_train_data(x + 9, x, exposure=x + 50)
    assert first.likelihood.exposure.tolist() == [1] * 5 and second.likelihood.exposure[0] == 50
