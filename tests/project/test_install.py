"""The package as a user gets it: in a new environment, away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
from sources import ROOT, examples


def run(*command, cwd, **settings):
    env = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "TTHJB_HOME")}
    done = subprocess.run(command, cwd=cwd, env=env | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_install(way, tmp_path):
    source, scripts = tmp_path / "source", tmp_path / "env" / "bin"
    bulk = shutil.ignore_patterns(".*", "figures", "results", "cache", "__pycache__")
    shutil.copytree(ROOT, source, ignore=bulk)
    if way == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=source)
        target = next(tmp_path.glob("*.whl"))
    else:
        who = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], [*who, "commit", "--no-gpg-sign", "-m", "Test"]):
            run("git", *step, cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    pins = ["--no-compile", "--constraint", ROOT / "requirements.txt"]
    run(*pip, "install", *pins, target, cwd=tmp_path)
    shutil.rmtree(source)

    installed = {
        line.split("==")[0] for line in run(*pip, "list", "--format=freeze", cwd=tmp_path).split()
    }
    assert installed == {"tthjb", "numpy", "scipy", "threadpoolctl", "tqdm", "cloudpickle"}
    script = examples(ROOT / "README.md") if way == "wheel" else "import tthjb; print(bool(tthjb))"
    if way == "wheel":  # the first example again, in two processes
        script += """
problem = tthjb.Problem.from_dynamics(pendulum, dim=2, inputs=1, gamma=0.1, domain=[1.5, 2])
one, two = (tthjb.solve(problem, method="trajectory", workers=count) for count in (1, 2))
assert one([1, 0]) == two([1, 0])
"""
    assert "True" in run(
        scripts / "python", "-c", script, cwd=tmp_path, PATH=""
    )  # no other program
    run(scripts / "tthjb", "init", "study", cwd=tmp_path)
    assert sorted(os.listdir(tmp_path / "study/notebooks")) == sorted(
        p.name for p in ROOT.glob("notebooks/*.ipynb")
    )
    if way == "wheel":
        # The notebooks' packages are borrowed from this environment, behind the installed tthjb.
        site = next(tmp_path.glob("env/lib/*/site-packages"))
        (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        assert "Collecting" not in run(*pip, "install", *pins, f"{target}[notebooks]", cwd=tmp_path)
        run(scripts / "tthjb", "reproduce", "ranks", cwd=tmp_path / "study")
        assert (tmp_path / "study/figures/quick/theorem_ranks.pdf").stat().st_size > 1000
