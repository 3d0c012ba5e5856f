import io
import re
import runpy
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import kp_gpytorch

EXAMPLES = Path(__file__).parents[2] / "examples"
NAMES = sorted(path.stem for path in EXAMPLES.glob("*.py") if path.stem != "common")

pytestmark = pytest.mark.filterwarnings("ignore:.*ran out of evaluations:kp_gpytorch.FitWarning")


@pytest.fixture(autouse=True)
def _short_fits(monkeypatch):
    """tests/fitting checks that fits converge. Here each start takes one step."""
    monkeypatch.setattr(kp_gpytorch, "fit", partial(kp_gpytorch.fit, max_evaluations=1))


@pytest.fixture
def run(monkeypatch):
    """Runs an example as on Windows with its output piped, and gives that output."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def output_of(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
        with redirect_stdout(pipe), suppress(*[SystemExit] if "--help" in arguments else []):
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return pipe.buffer.getvalue().decode("cp1252")

    return output_of


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", NAMES)
def test_an_example_runs_and_saves_its_plot(name, run, tmp_path):
    folder = tmp_path / "図"
    printed, _ = run(name, "--small", "--output", str(folder)).split("Saved ")
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert not re.search(r"\b(nan|inf)\b|\\u", printed)


@pytest.mark.parametrize("name", NAMES)
def test_an_example_prints_readable_help(name, run):
    printed = run(name, "--help")
    assert "--small" in printed and "\\u" not in printed


@pytest.fixture
def demo(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / "co2.py")))


def test_the_naive_forecast_with_drift_continues_a_line_and_a_season(demo):
    years = (torch.arange(11 * 64) + 0.5) / 64
    ppm = 1.5 * years + torch.sin(2 * torch.pi * years)
    repeated, drifting = demo.seasonal_naive(years[:512], ppm[:512], years[512:])
    torch.testing.assert_close(repeated, ppm[448:512].repeat(3))
    torch.testing.assert_close(drifting, ppm[512:])


def test_the_demo_forecasts_from_the_past_alone(demo):
    years, ppm = (column[:400:4] for column in demo.co2_series())
    origins = years[-10:-9]

    def scores_of(readings):
        model = demo.KPExactGP(years - demo.EPOCH, readings, demo.kernel())
        return demo.beside_naive(demo.backtest(model, origins - demo.EPOCH, 1, refit=True), years, readings)

    scores, shifted = (scores_of(ppm + shift * (years > origins[0])) for shift in (0, 50))
    torch.testing.assert_close(shifted.errors, scores.errors + 50)
    assert scores.covered.any() and not shifted.covered.any()
