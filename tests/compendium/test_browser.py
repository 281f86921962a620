"""The explorer in JupyterLab, driven in headless Chromium: `make browser-test`."""

import json
import os
import re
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
from tthjb import compendium
from tthjb.compendium import runner

pytestmark = pytest.mark.browser
QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync"


@pytest.fixture
def lab(tmp_path):
    """The address of the explorer, in a new JupyterLab on loopback."""
    compendium.init(tmp_path)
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


def optimum():
    """From the explorer's first start, on the grid that its notebook chooses."""
    (plan,) = runner.plans(runner.find(["explorer"]), {})
    problem = tthjb.models.allen_cahn(plan.study.namespace["d"])
    return tthjb.open_loop(problem, problem.x0).cost


def shown_cost(status):
    return re.search(r"converged, cost (\S+)\. Redrawn", status.inner_text())[1]


def expect_another_cost(status, old, seconds):
    other = re.compile(rf"converged, cost (?!{re.escape(old)}\. )")
    expect(status).to_contain_text(other, timeout=1000 * seconds)
    return shown_cost(status)


def test_a_slider_redraws_and_the_button_solves(lab):
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "install Chromium, or set CHROMIUM to its path"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET.split())
        page = browser.new_page(viewport={"width": 1300, "height": 1900})
        page.goto(lab)
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for(timeout=90_000)
        page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
        status = page.locator(".widget-html-content", has_text="Redrawn")
        expect(status).to_contain_text("converged, cost", timeout=300_000)
        first = shown_cost(status)
        assert float(first) == pytest.approx(optimum(), rel=0.02)
        picture = page.locator("img.widget-image")
        before = picture.screenshot()

        slider = page.locator(".noUi-base")
        slider.click(position={"x": 0.35 * slider.bounding_box()["width"], "y": 2})
        moved = expect_another_cost(status, first, 60)
        assert picture.screenshot() != before

        page.get_by_label("γ").fill("0.5")
        page.get_by_label("γ").press("Tab")
        page.get_by_role("button", name="Solve again").click()
        expect(page.get_by_text("trajectory: step")).to_be_visible(timeout=30_000)
        assert float(expect_another_cost(status, moved, 300)) > float(moved)  # u now costs more
        page.screenshot(path=ROOT / "figures/test/explorer.png")
