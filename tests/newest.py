"""Run the README's example on the installed package, with nothing but its dependencies: part of `make newest`."""

import io
import re
import sys
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path

import kp_gpytorch

README = Path(__file__).parents[1] / "README.md"
DEPENDENCIES = ("torch", "gpytorch", "linear_operator", "numba", "numpy", "scipy")


def main():
    print(", ".join(f"{name} {version(name)}" for name in DEPENDENCIES), flush=True)
    if not Path(kp_gpytorch.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()):
        sys.exit(f"{kp_gpytorch.__file__} is not the installed package.")
    code = "\n".join(re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL))
    with redirect_stdout(io.StringIO()) as output:
        exec(compile(code, README.name, "exec"), {"__name__": "__main__"})
    promised, printed = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE), output.getvalue().splitlines()
    if not promised or not set(promised) <= set(printed):
        sys.exit(f"The README promises {promised}, and its example printed {printed}.")
    print("The README's example prints what it says.")


if __name__ == "__main__":
    main()
