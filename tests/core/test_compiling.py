"""Compiled kernels give what the interpreter gives, whatever the state of the compiler and the cache."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from simulated import lag, measured

import casgrey as cg
from casgrey.numerics import columnwise, compiler
from casgrey.numerics.kernel import Kernel

needs_compiler = pytest.mark.skipif(compiler.command() is None, reason="needs a C compiler")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CASGREY_CACHE", str(tmp_path))
    monkeypatch.setenv("CASGREY_COMPILE", "always")
    return tmp_path / "kernels"


def running_sum():
    total, term = ca.SX.sym('*/ system("x"); /*'), ca.SX.sym("term")
    kernel = Kernel(ca.Function("sum", [total, term], [total + term]), carried=True)
    terms = np.arange(40_000.0)[::-1, None]
    assert (kernel(len(terms), np.zeros(1), terms)[0][:, 0] == np.cumsum(terms)).all()
    return kernel


@needs_compiler
@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_a_compiled_fit_equals_an_interpreted_one(method, monkeypatch, cache):
    fits = []
    for policy in ("never", "always"):
        monkeypatch.setenv("CASGREY_COMPILE", policy)
        assert not cache.exists()
        fits.append(cg.fit(lag(sigma=0.1), measured(lag(sigma=0.2)), method))
    assert list(cache.glob("*.so"))
    assert list(fits[1].params) == approx(list(fits[0].params), rel=1e-12)


@needs_compiler
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_rows_come_in_the_same_stretches_whether_compiled_or_not(kind, monkeypatch):
    total, term, terms, stretches = kind.sym("total"), kind.sym("term"), np.arange(20_000.0)[:, None], []
    for policy in ("never", "always"):
        monkeypatch.setenv("CASGREY_COMPILE", policy)
        kernel = Kernel(ca.Function("sum", [total, term], [total + term]), carried=True)
        rows, sums = zip(*kernel.parts(len(terms), np.zeros(1), terms), strict=True)
        assert (np.hstack(sums).ravel() == np.cumsum(terms)).all()
        stretches.append(rows)
    assert stretches[0] == stretches[1] and len(rows) > 1


@pytest.mark.parametrize("cc", ["no-such-compiler", f"{sys.executable} -c 'raise SystemExit(1)'"])
def test_without_a_working_compiler(monkeypatch, cc):
    monkeypatch.setenv("CC", cc)
    assert running_sum()._loop is None


@needs_compiler
def test_the_cache_is_used_and_names_stay_out_of_the_code(monkeypatch):
    assert "system(" not in running_sum()._source
    monkeypatch.setenv("CC", "no-such-compiler")
    assert running_sum()._loop is not None


@needs_compiler
def test_a_damaged_or_unusable_cache(monkeypatch, tmp_path):
    source = running_sum()._source
    monkeypatch.setenv("CASGREY_CACHE", str(tmp_path / "other"))
    compiler._path(source).parent.mkdir(parents=True)
    compiler._path(source).write_text("not a library")
    assert running_sum()._loop is not None
    monkeypatch.setenv("CASGREY_CACHE", str(compiler._path(source)))  # a file, not a folder
    assert running_sum()._loop is not None


@needs_compiler
def test_processes_share_the_cache(cache):
    script = "from casgrey.numerics.compiler import build; print(build('int f(void) { return 42; }').f())"
    with ThreadPoolExecutor(4) as pool:
        printed = list(pool.map(lambda _: subprocess.check_output([sys.executable, "-c", script]), range(4)))
    assert [int(text) for text in printed] == [42] * 4
    assert len(list(cache.iterdir())) == 1


@needs_compiler
@pytest.mark.parametrize("damage", [lambda whole: whole[: len(whole) // 3], lambda whole: whole[:900] + whole[:899:-1]])
def test_a_damaged_library_is_never_loaded(cache, damage):
    script = (
        "from casgrey.numerics.compiler import *; c = 'int f(void) { return 7; }'; print((cached(c) or build(c)).f())"
    )
    subprocess.check_call([sys.executable, "-c", script])
    (library,) = cache.iterdir()
    library.write_bytes(damage(library.read_bytes()))
    assert int(subprocess.check_output([sys.executable, "-c", script])) == 7


@pytest.mark.parametrize(
    ("cc", "words"),
    [
        (r"C:\msys64\bin\gcc.exe -m64", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        (r'"C:\Program Files\LLVM\clang.exe"', [r"C:\Program Files\LLVM\clang.exe"]),
        (r"ccache my\ cc", ["ccache", "my cc"]),
    ],
)
def test_cc_keeps_the_backslashes_of_a_path(cc, words, monkeypatch):
    monkeypatch.setenv("CC", cc)
    monkeypatch.setattr("shutil.which", lambda name: name == words[0] and name)
    assert compiler.command() == words


def test_whole_columns_give_the_interpreters_bits():
    a, b = ca.SX.sym("a", 2), ca.SX.sym("b")
    arithmetic = [a[0] * b - a[1] / (1 + b), -ca.sqrt(ca.fabs(a[0])) + 2 * a[1] ** 2 + 1 / a[0], ca.fmin(*a.nonzeros())]
    choices = [
        ca.if_else(ca.logic_or(a[0] < b, a[1] == 0), a[0], ca.fmax(a[1], b)),
        ca.logic_and(a[0] <= a[1], a[0] != 1),
    ]
    function = ca.Function("f", [a, b], [ca.vertcat(*arithmetic), ca.vertcat(*choices, b, 3)])
    rows = np.random.default_rng(0).choice([0, 1, -2.5, 0.1, 1e308, np.inf, np.nan], (200, 2))
    results = np.empty((200, 3)), np.empty((200, 4))
    columnwise.translate(function)([rows, np.array([0.3])], results)
    for found, expected in zip(results, function.map(200)(rows.T, 0.3), strict=True):
        np.testing.assert_array_equal(found, expected.full().T)
    assert columnwise.translate(ca.Function("g", [b], [ca.exp(b)])) is None  # NumPy rounds it in its own way
