"""The back ends when a step fails, when MUMPS lacks working space, and on Ctrl-C."""

import signal

import numpy as np
import pytest

from geometry import Sphere
from qnm_fem import Material, Resonator, find_modes, sphere_modes
from qnm_fem.solvers.select import open_backend

DIAGONAL = 1 / np.arange(1, 2001) ** 0.2 + 0j
START = np.random.default_rng(0).normal(size=len(DIAGONAL)) + 0j


@pytest.fixture(params=["scipy", "slepc"])
def backend(request):
    if request.param == "slepc":
        request.getfixturevalue("slepc")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield open_backend(request.param)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("when", [1, 2, 17, 25])
def test_what_ends_a_step_comes_out_as_it_is_and_the_back_end_goes_on(backend, fault, when, capfd):
    calls = []

    def step(x):
        calls.append(1)
        if len(calls) == when:
            if fault is MemoryError:
                raise MemoryError
            signal.raise_signal(signal.SIGINT)
        return DIAGONAL * x

    with pytest.raises(fault):
        backend.dominant(step, START, 0.7, 600)
    assert len(calls) == when
    found = backend.dominant(step, START, 0.7, 600)
    assert np.sort(found.values)[::-1] == pytest.approx(DIAGONAL[:5]) and capfd.readouterr().err == ""


@pytest.mark.parametrize("slow_entries", [0, 10**9])
def test_mumps_gets_more_working_space_when_it_runs_out(slepc, monkeypatch, slow_entries):
    from qnm_fem.solvers import slepc_mumps

    statuses, factorise = [], slepc_mumps._factorise
    monkeypatch.setattr(slepc_mumps, "_factorise", lambda *x: statuses.append(factorise(*x)) or statuses[-1])
    monkeypatch.setattr(slepc_mumps, "_SLOW_ENTRIES", slow_entries)
    ball, keys = Resonator(Sphere(200), Material(12.96)), {"window": (0.7, 0.9), "min_q": 5, "m": 1}
    options = slepc_mumps.PETSc.Options()
    options["qnm_mat_mumps_icntl_14"] = -50
    try:
        (mode,) = find_modes(ball, **keys, tolerance=1e-2, backend="slepc")
    finally:
        del options["qnm_mat_mumps_icntl_14"]
    assert -9 in statuses
    assert abs(mode.energy_ev / sphere_modes(ball, **keys)[0].energy_ev - 1) < mode.error_estimate


def test_ctrl_c_leaves_a_long_call_into_c_behind(python):
    code = """
import ctypes, os, signal, threading
from geometry.cad.signals import allow_abandoning, interruptible, is_abandoned
signal.signal(signal.SIGINT, signal.default_int_handler)
allow_abandoning()
assert interruptible(divmod)(7, 2) == (3, 1) and not is_abandoned()

def never_returns():
    os.kill(os.getpid(), signal.SIGINT)
    mutex = ctypes.create_string_buffer(256)
    while True:
        ctypes.CDLL(None).pthread_mutex_lock(mutex)
try:
    interruptible(never_returns)()
except KeyboardInterrupt:
    print(is_abandoned())
"""
    assert python("-c", code, timeout=60).out == "True\n"
