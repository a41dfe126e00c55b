"""Compiling an exported law, to call it from Python."""

import ctypes
import subprocess

import numpy as np
import pytest


def compiled(source, tmp_path):
    (tmp_path / "law.c").write_text(source)
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "law.c", "-o", "law.so", "-lm"], cwd=tmp_path, check=True)
    return ctypes.CDLL(str(tmp_path / "law.so"))


def assert_same_in_c(controller, tmp_path, horizon, n, m):
    function, rng = compiled(controller.to_c("law"), tmp_path).law, np.random.default_rng(0)
    for t in rng.uniform(0, horizon, 200):
        x, u = rng.uniform(-1.5, 1.5, n), np.zeros(m)
        function(ctypes.c_double(t), x.ctypes, u.ctypes)
        assert u == pytest.approx(controller(t, x), abs=1e-9)
    for t, x in ((np.nan, np.zeros(n)), (0, np.full(n, np.nan)), (0, np.full(n, np.inf))):
        function(ctypes.c_double(t), x.ctypes, u.ctypes)
        assert np.isnan(u).all() and np.isnan(controller(t, x)).all()
