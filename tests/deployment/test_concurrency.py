import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import make_model, value_and_gradient

#: Long enough to be cut into chunks and spread over threads.
N = 40_000


def fit_and_predict(seed):
    torch.set_default_dtype(torch.float64)
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.rand(N, generator=generator), torch.randn(N, generator=generator)
    model = make_model(x, torch.sin(9 * x) + 0.2 * noise)
    value, gradient = value_and_gradient(model)
    with torch.no_grad():
        posterior = model.eval()(torch.linspace(0, 1, 5))
        return [value.item(), *gradient.tolist(), *posterior.mean.tolist(), *posterior.variance.tolist()]


def assert_as_in_the_main_thread(results):
    assert len(results) > 1
    for seed, result in enumerate(results):
        assert result == pytest.approx(fit_and_predict(seed), rel=1e-9, abs=1e-12)


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_python_threads():
    with ThreadPoolExecutor(4) as pool:
        assert_as_in_the_main_thread(list(pool.map(fit_and_predict, range(8))))


def test_python_threads_share_one_trained_model():
    x = torch.rand(N)
    model, points = make_model(x, torch.sin(9 * x)).eval(), torch.rand(8, 100)

    def predict(at):
        with torch.no_grad():
            return model(at).variance

    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(predict, points))), torch.stack(list(map(predict, points))))


@pytest.mark.slow
def test_data_loader_workers_after_the_parent_has_run():
    fit_and_predict(0)
    loader = DataLoader(range(3), batch_size=None, num_workers=2, collate_fn=fit_and_predict, timeout=120)
    assert_as_in_the_main_thread(list(loader))


@pytest.mark.slow
@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_multiprocessing_workers(start):
    fit_and_predict(0)
    # torch's own operations hang in a forked child unless it keeps to one thread.
    threads = 1 if start == "fork" else 2
    with ProcessPoolExecutor(1, multiprocessing.get_context(start), torch.set_num_threads, (threads,)) as pool:
        assert_as_in_the_main_thread(list(pool.map(fit_and_predict, range(2), timeout=120)))
