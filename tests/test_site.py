"""The notebooks as a book, and the site in a real browser."""

import json
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urldefrag

import pytest

import sigbpe

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = sorted((ROOT / "nbs").glob("[0-9]*.ipynb"))


def cells(path, kind):
    return [
        "".join(cell["source"]) for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == kind
    ]


def test_a_notebook_imports_only_from_earlier_ones():
    earlier = set()
    for path in NOTEBOOKS:
        code = "\n".join(cells(path, "code"))
        used = re.findall(r"from sigbpe\.(\w+) import", code)
        assert set(used) <= earlier, path.name
        earlier |= set(re.findall(r"#\s?\| default_exp (\w+)", code))


def test_every_notebook_is_in_the_navigation_and_holds_no_local_path():
    assert re.findall(r"\w+\.ipynb", (ROOT / "_quarto.yml").read_text()) == [
        "index.ipynb",
        *(p.name for p in NOTEBOOKS),
    ]
    for path in NOTEBOOKS:
        assert not re.search(r"site-packages|/(home|root|tmp)/", path.read_text("utf-8")), path.name


@pytest.fixture(scope="module")
def site():
    if not (ROOT / "_site").exists():
        pytest.skip("run `make docs` first")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=ROOT / "_site")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_links_maths_and_plots(browser, site):
    page, problems, links, anchors, formulas, plots = browser.new_page(), [], set(), {}, 0, 0
    page.route(lambda url: not url.startswith(site), lambda route: (problems.append(route.request.url), route.abort()))
    page.on("response", lambda response: response.status >= 400 and problems.append(response.url))
    page.on("pageerror", problems.append)
    for name in ["index", *(path.stem for path in NOTEBOOKS)]:
        page.goto(f"{site}{name}.html")
        links |= set(page.eval_on_selector_all("a[href]", "all => all.map(a => a.href)"))
        anchors[page.url] = {"", *page.eval_on_selector_all("[id]", "all => all.map(e => e.id)")}
        drawn = page.locator(".arithmatex .katex").count()
        assert drawn == page.locator(".arithmatex").count() and not page.locator(".katex-error").count(), name
        page.eval_on_selector_all("code, .output", "all => all.forEach(e => e.style.display = 'none')")
        assert "$" not in page.inner_text("article"), name  # maths that was not recognised
        widths = page.eval_on_selector_all("article img", "all => all.map(image => image.naturalWidth)")
        assert all(widths), name
        formulas, plots = formulas + drawn, plots + len(widths)
    for url, anchor in (urldefrag(link) for link in links if link.startswith(site)):
        assert unquote(anchor) in anchors[url + "index.html" * url.endswith("/")], url
    assert not problems and formulas > 50 and plots >= 5


def test_search_and_api_entries(browser, site):
    page = browser.new_page()
    page.goto(f"{site}39_api.html")
    headings = {text.rstrip("¶\n ") for text in page.locator("article h3").all_inner_texts()}
    assert set(sigbpe.__all__) <= headings
    page.locator(".md-search button").first.click()
    page.keyboard.type("Dunning")
    page.locator("a[href*='10_score.html']", has_text="Dunning").first.wait_for()
