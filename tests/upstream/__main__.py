"""Run the tests of GPyTorch, scikit-learn's regressor and optionally BoTorch against this package: `make upstream`."""

import argparse
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOWNLOADS = ROOT / "build" / "upstream"
GPYTORCH_TESTS = [f"test/{name}" for name in ("models", "examples", "likelihoods", "kernels")]
BOTORCH_TESTS = [f"test/{name}" for name in ("models", "posteriors", "sampling/pathwise", "test_fit.py")]


def gpytorch_archive():
    """Return the source distribution of the installed GPyTorch, since its wheel has no tests."""
    release = version("gpytorch")
    archive = DOWNLOADS / f"gpytorch-{release}.tar.gz"
    if not archive.exists():
        download = ["download", "--no-deps", "--no-binary", "gpytorch", "--dest", DOWNLOADS, f"gpytorch=={release}"]
        subprocess.run([sys.executable, "-m", "pip", *download], check=True)
    return archive


def run_pytest(plugin, folder, arguments):
    # The empty configuration keeps out this project's filters of warnings, and the other project's options.
    options = ["-q", "-n", "2", "-c", os.devnull, "--rootdir", folder, "-p", "no:cacheprovider", "--disable-warnings"]
    command = [sys.executable, "-m", "pytest", "-p", f"tests.upstream.{plugin}", *options, *arguments]
    return subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode


def run_accelerated(source, tests, extra):
    """Run tests from a source archive or a checkout. Only its tests are used, so the installed library is imported."""
    with tempfile.TemporaryDirectory() as scratch:
        if source.is_file():
            with tarfile.open(source) as archive:
                archive.extractall(Path(scratch, "source"), filter="data")
            (source,) = Path(scratch, "source").iterdir()
        shutil.copytree(source / "test", Path(scratch, "test"))
        return run_pytest("accelerate_everything", scratch, ["--import-mode=importlib", *tests, *extra])


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Further arguments go to pytest.")
    parser.add_argument("--botorch", type=Path, help="a checkout or an archive of the installed BoTorch's source")
    arguments, extra = parser.parse_known_args()
    if arguments.botorch and not arguments.botorch.exists():
        parser.error(f"there is no {arguments.botorch}")
    codes = [run_accelerated(gpytorch_archive(), GPYTORCH_TESTS, extra)]
    with tempfile.TemporaryDirectory() as scratch:
        codes.append(
            run_pytest("scikit_learn", scratch, ["--pyargs", "sklearn.gaussian_process.tests.test_gpr", *extra])
        )
    if arguments.botorch:
        codes.append(run_accelerated(arguments.botorch.resolve(), BOTORCH_TESTS, extra))
    sys.exit(max(codes))


if __name__ == "__main__":
    main()
