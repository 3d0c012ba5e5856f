"""A stream's pickle: it holds no data, resumes to the same bits, and loads in later releases.

Running this file as a module saves the present format beside the others. Never save an old format again.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from kp_gpytorch import KPExactGP, Stream
from kp_gpytorch.streaming import stream as stream_module
from tests.composites import DENSE, OURS, P, S
from tests.streaming.reference import KINDS, Dense, assert_moments, models, on_rows
from tests.streaming.test_stream import seasonal, series
from tests.support import Model, make_likelihood

FOLDER = Path(__file__).with_name("formats")
SAVED_KINDS = "oscillator", "drifting seasons", "two seasons", "walks", "RBF", "stations", "shared noise"


def _of_kind(kind):
    """Return a stream, the arguments of an update, and what dense Cholesky expects of that."""
    model, dense = models(kind, 30)
    (x,), y = model.train_inputs, model.train_targets
    past, rest = x[:, 0].argsort(stable=True).split(24)
    expected = [each.view_as(y)[rest].flatten() for each in dense.one_step_ahead()]
    return Stream(on_rows(model, past)), (x[rest], y[rest]), expected


def _on_dates():
    def kernel(kit):
        return S(kit.M(1.5, 3.0)) + S(P(1.0, 2.0))

    y, errors, hours = series(30)[1], np.linspace(0.1, 0.2, 30), 5 * np.arange(30)
    dates = np.datetime64("2024-03-01T00") + hours.astype("timedelta64[h]")
    model = KPExactGP(dates[:24], y[:24], kernel(OURS), errors=errors[:24])
    model.likelihood.second_noise = 0.01
    dense = Model(
        torch.tensor(hours / 24), torch.tensor(y), kernel(DENSE), make_likelihood(torch.tensor(errors**2) + 0.01)
    )
    return Stream(model), (dates[24:], y[24:], errors[24:]), [each[24:] for each in Dense(dense).one_step_ahead()]


@pytest.mark.parametrize("version", range(1, stream_module._VERSION + 1))
def test_each_saved_format_resumes(version):
    cases = pickle.loads((FOLDER / f"{version}.pickle").read_bytes())
    assert len(cases) >= 8
    for stream, arguments, expected in cases:
        found = stream.update(*arguments)
        assert_moments(found.mean, found.variance, expected)


def test_a_later_format_is_refused():
    saved = Stream(seasonal(*series(10))).__getstate__() | {"version": stream_module._VERSION + 1}
    with pytest.raises(ValueError, match="by a later release"):
        object.__new__(Stream).__setstate__(saved)


@pytest.mark.parametrize("kind", [*SAVED_KINDS, "dates"])
def test_a_pickle_resumes_to_the_same_bits(kind):
    stream, arguments, _ = _on_dates() if kind == "dates" else _of_kind(kind)
    stream.update(*(each[:2] for each in arguments))
    torch.save(stream, buffer := io.BytesIO())
    copies = pickle.loads(pickle.dumps(stream)), torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)
    first, *others = (each.update(*(own[2:] for own in arguments)) for each in (stream, *copies))
    assert all(
        np.array_equal(first.mean, each.mean) and np.array_equal(first.variance, each.variance) for each in others
    )


@pytest.mark.parametrize("kind", ["ready made", "known errors", "stations", "tasks", "shared noise"])
def test_a_pickle_holds_no_data(kind):
    def pickled(count):
        if kind == "ready made":
            model = seasonal(*series(count), errors=0.1)
            model.predict(1.0)
        else:
            model = KINDS[kind](OURS, count)
            model.own_reference = model.train_targets
        return pickle.dumps(Stream(model)), model.train_targets

    (short, _), (long, targets) = pickled(50), pickled(5000)
    assert abs(len(long) - len(short)) < 200
    assert not any(each.tobytes() in long for each in targets[~targets.isnan()].numpy()[::25])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"{stream_module._VERSION}.pickle").open("xb") as file:
        pickle.dump([*map(_of_kind, SAVED_KINDS), _on_dates()], file)
