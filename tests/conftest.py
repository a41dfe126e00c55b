import functools
import json
import os
import signal

import matplotlib
import pytest

import sosctrl
from sosctrl.cli import main

matplotlib.use("Agg")


def pytest_configure(config):
    """Workers already share the cores, and inherit this. A failure that users would get a note on fails a test."""
    os.environ["SOSCTRL_TRACEBACK"] = "1"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore Ctrl-C
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def solved():
    """A built-in problem's solution, computed once for each set of options."""
    return functools.cache(lambda name, degree, **options: sosctrl.solve(sosctrl.example(name), degree, **options))


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: the exit status, the output (parsed with --json) and the errors."""

    def reject(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return status, json.loads(out, parse_constant=reject) if "--json" in words else out, err

    return run
