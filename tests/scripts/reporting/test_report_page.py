"""report.html in a real headless browser."""

import json
import shutil
from urllib.parse import urlparse
from urllib.request import url2pathname

import networkx as nx
import pytest
from click.testing import CliRunner
from playwright.sync_api import sync_playwright

from sparsegain.envs.loading import load_system
from sparsegain.scripts.cli import main

NAMES = ["ground", "<b>bold</b>", "=SUM(A1)", r"$\oops$", "Zürich & 東京", "{{ 7 * 7 }}"]
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    system = load_system(nx.path_graph(NAMES)).replace(notes=["<i>merged</i> two links"])
    system.save(folder / "system.npz")
    arguments = ["design", str(folder / "system.npz"), "--keep", "12", "--out", str(folder / "out")]
    result = CliRunner().invoke(main, arguments)
    assert (result.exit_code, "Warning" in result.stderr) == (0, False), result.output
    return folder / "out"


def test_the_page_stands_alone_and_opens_with_the_answer(browser, out, tmp_path):
    page, requests, complaints = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    alone = shutil.copy(out / "report.html", tmp_path / "alone.html").as_uri()
    page.goto(alone)
    assert [url for url in requests if not url.startswith("data:")] == [alone]
    assert not complaints

    summary, answer = json.loads((out / "summary.json").read_text()), page.inner_text("h1")
    assert "12 of 25 links" in answer
    assert f"{100 * summary['loss']:.3g}%" in answer
    assert f"{summary['noise_margin']:.3g} times" in answer
    widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
    assert len(widths) == 4 and min(widths) > 800


def test_names_stay_text_and_links_lead_to_files(browser, out):
    page = browser.new_page(offline=True)
    page.goto((out / "report.html").as_uri())
    links = page.locator("section", has=page.get_by_role("heading", name="Links", exact=True))
    assert links.locator("tbody tr").count() == 12
    assert set(links.locator("td:nth-child(-n + 2)").all_inner_texts()) == set(NAMES[1:])
    assert "<i>merged</i> two links" in page.inner_text("ul")
    assert page.locator("td b, li i, script").count() == 0
    assert "'=SUM(A1)" in (out / "links.csv").read_text(encoding="utf-8")

    targets = page.eval_on_selector_all("a", "all => all.map(link => link.href)")
    others = {str(file) for file in out.glob("[!.]*") if file.name != "report.html"}
    assert {url2pathname(urlparse(url).path) for url in targets} == others


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_fits_the_window(browser, out, width):
    page = browser.new_page(offline=True, viewport={"width": width, "height": 800})
    page.goto((out / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
