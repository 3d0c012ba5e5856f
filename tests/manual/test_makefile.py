import re
import sys
import tomllib
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[2]


def test_python_is_checked_against_the_package_before_a_virtualenv_is_built():
    oldest = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["requires-python"].lstrip(">=")
    major, minor = map(int, oldest.split("."))
    (check,) = re.findall(r"-c '(.*)'\n\t\$\(PYTHON\) -m venv", (ROOT / "Makefile").read_text("utf-8"))
    with mock.patch.object(sys, "version_info", (major, minor, 0)):
        exec(check, {})
    message = f"is Python {major}.{minor - 1}, and {oldest} or later is needed"
    with pytest.raises(SystemExit, match=message), mock.patch.object(sys, "version_info", (major, minor - 1, 9)):
        exec(check, {})
