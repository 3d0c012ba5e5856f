"""What a `Stream` promises beyond its values: its inputs, its errors and its independence of the history."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels
from hypothesis import assume, given
from hypothesis import strategies as st

from kp_gpytorch import KPExactGP, KPMaternKernel, Stream, accelerate, backtest, one_step_ahead, settings
from kp_gpytorch.streaming import filtering, steps
from tests.composites import DENSE, OURS, P, S, having, twins
from tests.streaming.reference import KINDS, SITE, TIME, Dense, assert_moments, models, on_rows, stations
from tests.support import Model, make_likelihood


def seasonal(x, y, **options):
    model = KPExactGP(x, y, S(OURS.M(1.5, 3.0)) + S(P(1.0, 2.0)), **options)
    for name, parameter in model.named_parameters():
        if "noise" in name or "constant" in name:
            parameter.data = torch.linspace(-4, -3, parameter.numel()).view_as(parameter)
    return model


def series(count):
    x = np.sort(np.random.default_rng(count).uniform(0, 10, count))
    return x, np.sin(2 * np.pi * x) + 0.1 * np.random.default_rng(0).normal(size=count)


def assert_same(found, expected):
    for ours, theirs in ((found.mean, expected.mean), (found.variance, expected.variance)):
        assert type(ours) is type(theirs)
        for own, right in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(own, right, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("mean", [None, gpytorch.means.LinearMean(1).double()])
def test_numbers_one_by_one_give_the_models_forecast(mean):
    x, y = series(60)
    stream = Stream(seasonal(x[:40], y[:40], mean=mean))
    for row in range(40, 60):
        assert_same(stream.update(x[row], y[row]), seasonal(x[:row], y[:row], mean=mean).predict(x[row], noise=True))
    assert_same(stream.predict([12.0, 10.5]), seasonal(x, y, mean=mean).predict([12.0, 10.5]))


def test_dates_in_any_zone_with_known_errors():
    x, y = series(50)
    dates, errors = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(x, "D"), np.linspace(0.1, 0.3, 50)
    stream = Stream(seasonal(dates[:30], y[:30], errors=errors[:30]))
    with pytest.raises(ValueError, match="has known errors"):
        stream.update(dates[30], y[30])
    with pytest.raises(TypeError, match="trained on dates"):
        stream.update(11.0, y[30], 0.1)
    stream.update(dates[30], np.nan)
    stream.update(dates[30], y[30], errors[30])
    stream.update(dates[31:].tz_convert("Asia/Tokyo"), pd.Series(y[31:]), errors[31:])
    later = pd.date_range("2024-03-12", periods=3, tz="UTC")
    assert_same(stream.predict(later, noise=True), seasonal(dates, y, errors=errors).predict(later, noise=True))


def test_lists_of_series_each_keep_their_own_time():
    xs, ys = zip(*map(series, (30, 45, 20)))
    xs = [np.datetime64("2024-01-01") + (86400 * (x + 20 * at)).astype("timedelta64[s]") for at, x in enumerate(xs)]
    cuts = 25, 45, 12
    stream = Stream(seasonal(*([each[:cut] for each, cut in zip(own, cuts)] for own in (xs, ys))))
    found = stream.update(*([each[cut:] for each, cut in zip(own, cuts)] for own in (xs, ys)))
    whole = seasonal(xs, list(ys))
    for number, (cut, x) in enumerate(zip(cuts, xs)):
        np.testing.assert_allclose(found[number].mean, one_step_ahead(whole).mean[number, cut : len(x)], rtol=1e-8)
    later = [x[-1] + np.arange(count).astype("timedelta64[h]") for x, count in zip(xs, (2, 4, 1))]
    assert_same(stream.predict(later), whole.predict(later))
    assert_same(stream.predict(later[2]), whole.predict(later[2]))
    assert stream.update(later[2][0], [0.1, np.nan, 0.3]).mean.shape == (3, 1)


def test_a_batch_of_a_users_own_class():
    def build(kit):
        x, batch = torch.rand(2, 3, 30, 1).sort(-2).values, torch.Size([2, 3])
        kernel = kit.M(1.5, 0.1 + torch.rand(2, 3, 1, 1), batch_shape=batch)
        return Model(x, torch.randn(2, 3, 30), kernel, make_likelihood(0.05))

    model, dense = twins(build)
    (x,), y, whole = model.train_inputs, model.train_targets, one_step_ahead(model)
    model.set_train_data(x[..., :20, :], y[..., :20], strict=False)
    found = Stream(model).update(x[..., 20:, :], y[..., 20:])
    for member in np.ndindex(2, 3):
        expected = Dense(dense, member).one_step_ahead()
        assert_moments(whole.mean[member], whole.variance[member], expected)
        assert_moments(found.mean[member], found.variance[member], [each[20:] for each in expected])


def test_a_float32_model():
    torch.set_default_dtype(torch.float32)
    model, dense = twins(lambda kit: KINDS["level and season"](kit, 40))
    order = model.train_inputs[0][:, 0].argsort(stable=True)
    found = Stream(on_rows(model, order[:30])).update(
        model.train_inputs[0][order[30:]], model.train_targets[order[30:]]
    )
    assert_moments(
        found.mean, found.variance, [each[order[30:]] for each in Dense(dense.double()).one_step_ahead()], 1e-5
    )


def test_a_skipped_outlier_is_a_missing_value():
    x, y = series(60)
    model, spoilt, missing = seasonal(x[:40], y[:40]), y[40:].copy(), y[40:].copy()
    spoilt[[3, 9]], missing[[3, 9]] = (50.0, -7.0), np.nan
    skipping, plain = Stream(model), Stream(model)
    found = skipping.update(x[40:], spoilt, skip_beyond=5)
    assert np.flatnonzero(found.skipped).tolist() == [3, 9]
    assert_same(found, plain.update(x[40:], missing))
    assert_same(skipping.predict(11), plain.predict(11))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([11.0, 3.0], [0.0, 0.0]), "before the latest"),
        ((11.0, np.inf), "infinite values"),
        ((np.inf, 0.0), "NaN or infinite"),
        (([11.0, np.nan], [0.0, 0.0]), "NaN or infinite"),
        (([11.0, 12.0], 0.0), "needs y of shape"),
        ((11.0, [0.0, 1.0]), "needs y of shape"),
        (([[11.0, 1.0]], [0.0]), "has 2 columns"),
        ((torch.full((2, 1, 1), 11.0), [0.0]), "has a batch of"),
        ((11.0, 0.0, -1.0), "errors must be standard deviations"),
        ((11.0, 0.0, None, True), "skip_beyond must be"),
        ((11.0, 0.0, None, np.nan), "skip_beyond must be"),
        (([11.0, 11.0], [1.7e308, -1.7e308]), "would overflow"),
    ],
)
def test_bad_input_leaves_the_state_as_it_was(arguments, words):
    stream = Stream(seasonal(*series(30)))
    before = pickle.dumps(stream._states)
    with pytest.raises(ValueError, match=words):
        stream.update(*arguments)
    assert pickle.dumps(stream._states) == before


def test_a_missing_value_moves_the_time_on_and_no_rows_do_not():
    stream = Stream(seasonal(*series(30)))
    before = stream.predict(13.0)
    assert stream.update([], []).mean.shape == stream.predict([]).mean.shape == (0,)
    stream.update(12.0, np.nan)
    assert_same(stream.predict(13.0), before)
    with pytest.raises(ValueError, match="before the latest"):
        stream.predict(11.0)


def test_ctrl_c_within_an_update_leaves_the_state_as_it_was():
    stream, calls, advance = Stream(seasonal(*series(30))), [], steps.advance
    before = pickle.dumps(stream._states)

    def interrupted(*arguments):
        calls.append(advance(*arguments))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return calls[-1]

    with (
        mock.patch.object(filtering, "_PIECE_READS", 1),
        mock.patch.object(steps, "advance", interrupted),
        pytest.raises(KeyboardInterrupt),
    ):
        stream.update(11 + np.arange(40.0), np.ones(40))
    assert pickle.dumps(stream._states) == before


def test_the_stream_and_its_model_stay_apart():
    model = seasonal(*series(30))
    expected, state = model.predict(11.0), copy.deepcopy(model.state_dict())
    strategy, stream = model.prediction_strategy, Stream(model)
    copy.copy(stream).update(10.5, 9.0)
    assert model.training and model.prediction_strategy is strategy and len(model.train_targets) == 30
    assert all(torch.equal(value, state[name]) for name, value in model.state_dict().items())
    for parameter in model.parameters():
        parameter.data.add_(1.0)
    assert_same(stream.predict(11.0), expected)


def test_threads_may_predict_at_once():
    stream, points = Stream(seasonal(*series(30))), 11 + np.arange(200.0) / 7
    with ThreadPoolExecutor(4) as pool:
        means = [each.mean[0] for each in pool.map(stream.predict, points)]
    np.testing.assert_allclose(means, stream.predict(points).mean, rtol=1e-12)


def test_the_torch_backend_gives_the_same():
    model, dense = models("products", 20)
    with settings.backend("torch"):
        found = one_step_ahead(model)
    assert_moments(found.mean, found.variance, dense.one_step_ahead())


@pytest.mark.parametrize("kernel", [lambda k: k.M(1.5, 0.5, **TIME) * k.R(0.5, **SITE), lambda k: k.R(0.6)])
def test_a_new_site_is_predicted_and_is_observed_only_if_the_model_lists_it(kernel):
    x = torch.cat([torch.linspace(0, 2, 30)[:, None], stations(30)], -1)
    x[-2:, 1:], y = 0.4, torch.randn(30)
    model, dense = twins(lambda kit: Model(x, y, S(kernel(kit)), make_likelihood(0.05)))
    stream, rows = Stream(accelerate(on_rows(model, slice(27)))), torch.arange(30)
    found = stream.predict(x[27:])
    assert_moments(found.mean, found.variance, Dense(dense).given(rows[:27], rows[27:], noise=False))
    with pytest.raises(ValueError, match="at a site that the model's data lack"):
        stream.update(x[27:], y[27:])
    model.set_train_data(x[:29], y[:29].where(rows[:29] < 28, torch.nan), strict=False)
    found = Stream(accelerate(model)).update(x[28:], y[28:])
    assert_moments(found.mean, found.variance, [each[28:] for each in Dense(dense).one_step_ahead()])


def test_a_rational_quadratic_holds_far_beyond_its_data_and_then_refuses():
    x = torch.cat([torch.linspace(0, 1, 20), torch.tensor([5.0, 60.0, 900.0])])
    kernel = having(kernels.RQKernel(), lengthscale=0.3, alpha=0.2)
    model = Model(x, torch.randn(23), kernel, make_likelihood(0.05))
    expected = [each[20:] for each in Dense(model).one_step_ahead()]
    stream = Stream(accelerate(on_rows(model, slice(20))))
    found = stream.update(x[20:], model.train_targets[20:])
    assert_moments(found.mean, found.variance, expected)
    with pytest.raises(ValueError, match="expansion of RQKernel holds for"):
        stream.update(1e5, 0.0)


def test_a_fantasy_keeps_its_own_noise():
    x, y = torch.linspace(0, 1, 20), torch.randn(20)
    model = Model(x[:18], y[:18], OURS.M(1.5, 0.3), make_likelihood(0.05)).eval()
    model(x)
    fantasy = model.get_fantasy_model(x[18:], y[18:], noise=torch.tensor([0.5, 0.7]))
    noise = torch.tensor([0.05] * 18 + [0.5, 0.7])
    found = one_step_ahead(fantasy)
    expected = Dense(Model(x, y, DENSE.M(1.5, 0.3), make_likelihood(noise))).one_step_ahead()
    assert_moments(found.mean, found.variance, expected)


def _model(kernel, columns=1, features=None):
    return Model(torch.rand(100, columns), torch.randn(100), kernel, make_likelihood(0.1), features=features)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: KPMaternKernel(), "must be an ExactGP"),
        (lambda: Model(None, None, KPMaternKernel(), make_likelihood(0.1)), "has no data"),
        (lambda: _model(kernels.MaternKernel()), r"Call accelerate\(model\)"),
        (lambda: _model(KPMaternKernel(), 2), "100 distinct values"),
        (lambda: accelerate(_model(kernels.MaternKernel(), 2)), "no finite state along the time"),
        (lambda: accelerate(_model(kernels.PiecewisePolynomialKernel() * KPMaternKernel())), "no finite state"),
        (lambda: _model(KPMaternKernel() * P(1.0, 1e-5)), "and the limit is 2,048"),
        (lambda: _model(KPMaternKernel(), features=torch.neg), "rises with none"),
    ],
)
@pytest.mark.parametrize("use", [Stream, one_step_ahead, lambda model: backtest(model, [0.5], 0.1)])
def test_any_other_model_is_refused_with_the_reason(build, words, use):
    with pytest.raises(TypeError, match=words):
        use(build())


@pytest.mark.parametrize("use", [Stream, one_step_ahead, partial(backtest, origins=[0.5], horizon=0.1)])
def test_the_time_is_not_guessed(use):
    x = torch.cartesian_prod(torch.rand(4), torch.rand(9))
    model = accelerate(Model(x, torch.randn(36), OURS.R(0.5), make_likelihood(0.1)))
    with pytest.raises(TypeError, match="Several of its columns could be the time"):
        use(model)
    with pytest.raises(ValueError, match="time must be the number of a column"):
        use(model, time=2)


@pytest.mark.parametrize("time", [0, 1])
@pytest.mark.parametrize("features", [None, torch.exp])
def test_either_column_can_be_named_as_the_time(time, features):
    x, y = torch.cartesian_prod(torch.rand(4), torch.rand(9)), torch.randn(36)
    found = one_step_ahead(Model(x, y, OURS.M(1.5, 0.5), make_likelihood(0.1), features=features), time=time)
    dense = Dense(Model(x.roll(time, 1), y, DENSE.M(1.5, 0.5), make_likelihood(0.1), features=features))
    assert_moments(found.mean, found.variance, dense.one_step_ahead())


def test_our_kernel_marks_the_time_among_more_sites_than_times():
    x, y = torch.cartesian_prod(torch.rand(9), torch.rand(4)), torch.randn(36)
    model = Model(x, y, OURS.R(0.5, active_dims=[0]) * OURS.M(1.5, 0.5, active_dims=[1]), make_likelihood(0.1))
    assert torch.equal(one_step_ahead(model).mean, one_step_ahead(model, time=1).mean)


class _CentredOnItsData(Model):
    def forward(self, x):
        return super().forward(x - self.train_inputs[0].mean())


@pytest.mark.parametrize(
    "build",
    [
        lambda: _model(KPMaternKernel(), features=lambda x: x - x.mean()),
        lambda: _model(KPMaternKernel(), features=lambda x: (x - x.min()) / (x.max() - x.min())),
        lambda: _CentredOnItsData(torch.rand(30), torch.randn(30), KPMaternKernel(), make_likelihood(0.1)),
    ],
)
def test_a_forward_that_needs_other_rows_has_residuals_and_no_stream(build):
    model = build()
    assert one_step_ahead(model).stddev.isfinite().all()
    with pytest.raises(TypeError, match="treat each row by itself"):
        Stream(model)


def test_a_botorch_model_streams_only_in_the_units_of_its_data():
    x, y = torch.linspace(0, 1, 20)[:, None], torch.randn(20, 1)
    with pytest.raises(TypeError, match="units of a transform"):
        Stream(accelerate(SingleTaskGP(x, y)))
    model = accelerate(SingleTaskGP(x, (y - y.mean()) / y.std(), outcome_transform=None))
    found, right = Stream(model).predict(torch.tensor([1.1])), model.posterior(torch.tensor([[1.1]]))
    assert_moments(found.mean, found.variance, [right.mean[0], right.variance[0]])


@pytest.mark.slow
@given(
    kind=st.sampled_from(["sum", "drifting seasons", "walks", "RBF", "stations", "shared noise"]),
    cuts=st.lists(st.integers(12, 23), min_size=1, max_size=4),
    seed=st.integers(0, 1000),
)
def test_any_cuts_into_calls_and_pieces_give_the_same(kind, cuts, seed):
    torch.manual_seed(seed)
    (model, dense), cuts = models(kind, 24), sorted(cuts)
    (x,), y = model.train_inputs, model.train_targets
    order = x[:, 0].argsort(stable=True)
    assume(kind != "stations" or len(x[order[: cuts[0]], 1].unique()) == 4)
    with mock.patch.object(filtering, "_PIECE_READS", 1):
        stream = Stream(on_rows(model, order[: cuts[0]]))
        found = [stream.update(x[rows], y[rows]) for rows in order.tensor_split(cuts)[1:]]
    expected = [each.view_as(y)[order[cuts[0] :]].flatten() for each in dense.one_step_ahead()]
    assert_moments(torch.cat([each.mean for each in found]), torch.cat([each.variance for each in found]), expected)
