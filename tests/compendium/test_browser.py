"""The explorer in JupyterLab, driven in headless Chromium: `make browser-test`."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect, sync_playwright
from seeding import shifted
from sources import ROOT

import tthjb
from tthjb.compendium import folders, runner

pytestmark = pytest.mark.browser
QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync"


@pytest.fixture
def lab(tmp_path):
    """The address of the explorer, in a new JupyterLab on loopback."""
    folders.init(tmp_path)
    token = secrets.token_hex()
    env = {f"JUPYTER_{name}_DIR": str(tmp_path / name) for name in ("RUNTIME", "CONFIG", "DATA")}
    options = "--no-browser --allow-root --ip=127.0.0.1 --expose-app-in-browser --LabApp.news_url="
    offline = [
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    command = [sys.executable, "-m", "jupyterlab", *options.split(), *offline]
    server = subprocess.Popen(
        command,
        cwd=tmp_path,
        env=os.environ | env | {"JUPYTER_TOKEN": token, "TTHJB_SEED": str(shifted())},
    )
    try:
        while not list(tmp_path.glob("RUNTIME/jpserver-*.html")):
            assert server.poll() is None, "JupyterLab did not start"
            time.sleep(0.2)
        url = json.loads(next(tmp_path.glob("RUNTIME/jpserver-*.json")).read_text())["url"]
        yield f"{url}lab/tree/notebooks/12_explorer.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait()


def cost_in_notebook_4():
    """That of the default scheme at the paper's d = 14 and n = 5, as it is stored."""
    (plan,) = runner.plans(runner.find(["degree"]), {"profile": "paper"})
    (case,) = (case for case in plan.study.namespace["fast_cases"] if case.inputs["n"] == 5)
    return plan.study.store.read(case)["result"]["cost_by_10"]


def cost(page, law):
    name = page.get_by_role("cell", name=law, exact=True)
    row = page.locator(".tthjb-costs tr").filter(has=name)
    return float(row.locator("td").nth(1).inner_text(timeout=300_000))


def test_laws_are_compared_and_a_solve_is_stopped_and_resumed(lab):
    chromium = shutil.which(os.environ.get("CHROMIUM") or "chromium")
    assert chromium, "install Chromium, or set CHROMIUM to its path"
    expect.set_options(timeout=300_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET.split())
        page = browser.new_page(viewport={"width": 900, "height": 2000})
        page.goto(lab)
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for(timeout=90_000)
        page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
        widgets, picture = page.locator(".widget-vbox"), page.locator("img.widget-image")
        expect(widgets).to_contain_text("Ready.")
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for(timeout=90_000)
        assert cost(page, "Galerkin law") == pytest.approx(cost_in_notebook_4(), rel=0.005)
        assert cost(page, "Galerkin law") < cost(page, "LQR") < cost(page, "no control")
        assert widgets.evaluate("box => box.scrollWidth <= box.clientWidth"), "it is too wide"

        before = picture.get_attribute("src")
        page.get_by_label("plant").select_option("the stated actuator")
        expect(picture).not_to_have_attribute("src", before)
        expect(widgets).to_contain_text("Ready.")
        assert cost(page, "Galerkin law") > 10  # it comes to rest away from the origin

        tolerance = page.get_by_label("tolerance")
        tolerance.press("ArrowUp")
        expect(tolerance).to_have_value("0.0011")
        tolerance.press("ArrowDown")

        page.get_by_label("trajectory law").check()
        expect(widgets).to_contain_text("tensor train: step")
        page.locator(".jp-CodeCell", has_text="explorer.busy").locator(".jp-InputPrompt").click()
        page.evaluate("void jupyterapp.commands.execute('notebook:run-cell')")
        expect(page.locator(".jp-OutputArea-output", has_text="still computing")).to_be_visible()
        page.get_by_role("button", name="Stop", exact=True).click()
        expect(widgets).to_contain_text("Stopped before")
        expect(page.locator(".tthjb-costs")).not_to_contain_text("trajectory law")
        page.get_by_role("button", name="Resume").click()
        problem = tthjb.models.allen_cahn(14)
        optimum = tthjb.open_loop(problem, problem.x0).cost
        assert cost(page, "trajectory law") == pytest.approx(optimum, rel=0.02)
        expect(widgets).to_contain_text("Ready.")
        widgets.screenshot(path=ROOT / "figures/test/explorer.png")
