"""Work in other processes, and the threads of linear algebra."""

import os
import select
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest
from helpers import network_at_once
from systems import solve, van_der_pol

from tthjb.trajectory import processes

PLANT = """
import numpy as np, tthjb

FRICTION = 0.0
print("the module ran")

def drift(x):
    return np.column_stack([x[:, 1], np.sin(x[:, 0]) - FRICTION * x[:, 1]])

def at_rest(rng, count):
    return np.column_stack([rng.uniform(-1, 1, count), np.zeros(count)])

def design(workers):
    problem = tthjb.Problem(2, drift, [0, 1], lambda x: (x**2).sum(1), 1, initial_states=at_rest)
    law = tthjb.solve(problem, n=5, rank=3, method="trajectory", workers=workers, progress=False)
    return law([1, 1]).item(), law.report.worst_gap, law.report.details["further_arrived"]
"""


def python(program, folder=None):
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_two_workers_see_the_callers_plant_and_run_no_module_again(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "design.py").write_text(
        "import plant\nplant.FRICTION = 0.3\nprint(plant.design(1))\nprint(plant.design(2))"
    )
    once, one, two = python("import design", tmp_path)
    assert once == "the module ran"
    assert one == two
    assert one.endswith("1536)")


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_one_worker_and_two_give_the_same_switching_law(monkeypatch):
    problem, forks, fork = van_der_pol(domain=2), [], os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    one = solve(problem, method="trajectory", thresholds=network_at_once())
    assert not forks
    two = solve(problem, method="trajectory", workers=2, thresholds=network_at_once())
    assert forks
    assert "gap" in one.report.history[-1]  # which is a round of the switching law
    np.testing.assert_equal(one.report.history, two.report.history)
    assert (one(problem.sample(3)) == two(problem.sample(3))).all()


def test_a_task_that_fails_elsewhere_is_done_here():
    here = os.getpid()

    def killed():
        return here if os.getpid() == here else os.kill(os.getpid(), signal.SIGKILL)

    elsewhere, again, lock = processes.results(2, os.getpid, killed, threading.Lock)
    assert elsewhere != here == again
    assert not lock.locked()  # which cannot be pickled
    with pytest.raises(ZeroDivisionError):
        processes.results(2, int, lambda: 1 / 0)


def test_leaving_the_loop_kills_the_other_tasks():
    reader, writer = os.pipe()
    for _ in processes.each([partial(time.sleep, 600), int], 2):
        break
    os.close(writer)
    assert select.select([reader], [], [], 0)[0]  # no process holds the pipe open
    os.close(reader)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL, signal.SIGINT])
def test_no_process_outlives_its_parent(how):
    program = """
import signal, time
from tthjb.trajectory import processes
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
inner = lambda: print("working", flush=True) or time.sleep(3600)
processes.results(2, lambda: processes.results(2, inner), lambda: time.sleep(3600))
"""
    parent = subprocess.Popen([sys.executable, "-c", program], stdout=-1, stderr=-1)
    parent.stdout.readline()
    parent.send_signal(how)
    assert parent.communicate(timeout=120)[0] == b""  # which waits for all to close the pipes


def test_threaded_linear_algebra_works_on_both_sides_of_a_fork():
    program = """
import numpy as np, scipy.linalg, threadpoolctl
from tthjb.trajectory import processes
threadpoolctl.threadpool_limits(4)
factorise = lambda: scipy.linalg.lu_factor(np.eye(300))[0].sum() * np.linalg.det(np.eye(300))
print(factorise(), *processes.results(2, factorise), factorise())
"""
    assert python(program) == ["300.0 300.0 300.0"]


def test_importing_leaves_joblib_alone():
    program = """
import joblib, tthjb, numpy as np
print(*joblib.Parallel(2)(joblib.delayed(np.sum)(np.ones(10**6)) for _ in range(2)))
"""
    assert python(program) == ["1000000.0 1000000.0"]
