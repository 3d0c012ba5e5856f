import pytest
import torch

from kp_gpytorch import settings
from tests.composites import OURS, P
from tests.support import Model, fake_terminal, log_likelihood, make_likelihood, taking, targets


@pytest.mark.parametrize(
    ("is_terminal", "is_on", "delay", "shows"),
    [(True, True, 0, True), (False, True, 0, False), (True, False, 0, False), (True, True, 60, False)],
)
@pytest.mark.parametrize("words", ["by blocks", "Conjugate gradients"])
def test_a_bar_shows_only_for_long_work_on_a_terminal(monkeypatch, is_terminal, is_on, delay, shows, words):
    stream, x = fake_terminal(monkeypatch, is_terminal, delay), torch.rand(300, 2)
    second = P(0.3, active_dims=[1]) if words == "by blocks" else OURS.M(1.5, 0.3, active_dims=[1])
    with settings.progress(is_on), taking("blocks" if words == "by blocks" else "cg"), torch.no_grad():
        log_likelihood(Model(x, targets(x), OURS.M(1.5, 0.3, active_dims=[0]) + second, make_likelihood(0.1)))
    assert (words in stream.getvalue()) if shows else not stream.getvalue()
