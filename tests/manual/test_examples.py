import io
import re
import runpy
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
NAMES = sorted(path.stem for path in EXAMPLES.glob("*.py") if path.stem != "common")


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
