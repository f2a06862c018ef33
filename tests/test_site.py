"""The site that `make docs` builds: its links, and its pages in a real browser."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urldefrag, urljoin

import pytest
from notebooks import NBS, NOTEBOOKS
from playwright.sync_api import expect

import sigbpe

SITE = NBS.parent / "_docs"
PAGES = {re.sub(r"^\d+_", "", path.relative_to(NBS).with_suffix(".html").as_posix()): path for path in NOTEBOOKS}
pytestmark = pytest.mark.slow


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *details):
        pass


@pytest.fixture(scope="module")
def site():
    if not SITE.exists():
        pytest.skip("run `make docs` first")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def pages(site):
    return {name: (SITE / name).read_text("utf-8") for name in PAGES}


def without(tags, html):
    return re.sub(rf"<({tags})\b.*?</\1>", "", html, flags=re.DOTALL)


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    yield page
    page.close()


def test_links_and_anchors_have_targets_and_nothing_is_loaded_from_elsewhere(pages):
    anchors = {name: {"", *re.findall(r' id="([^"]+)"', html)} for name, html in pages.items()}
    broken = []
    for name, html in pages.items():
        markup = re.sub(r"<script(?![^>]* src=).*?</script>", "", without("pre", html), flags=re.DOTALL)
        for tag, address in set(re.findall(r'<(\w+)[^<>]* (?:href|src)="([^"]+)"', markup)):
            if address.startswith("data:") or (tag == "a" and address.startswith("https:")):
                continue
            target, anchor = urldefrag(urljoin(name, address))
            target = re.sub(r"^\.?/?$", "index.html", target)
            if not (unquote(anchor) in anchors[target] if target in anchors else (SITE / target).is_file()):
                broken.append((name, address))
    assert broken == []


def test_formulas_and_links_are_recognised(pages):
    for name, html in pages.items():
        assert re.findall(r"\$[a-z\\].{,20}|\]\(.{,20}|:::|#\|", without("code|math|style|script", html)) == [], name
    assert pages["scorer.html"].count("<math") > 20


def test_each_page_offers_its_notebook_as_it_is(pages):
    for name, html in pages.items():
        [address] = re.findall(r'<a href="([^"]+)" download', html)
        assert (SITE / urljoin(name, address)).read_bytes() == PAGES[name].read_bytes()


def test_the_reference_is_drawn_from_the_code(page, site):
    page.goto(f"{site}reference/python.html")
    for name in sigbpe.__all__:
        assert name in page.locator(f"#{name.lower()} pre").first.inner_text()
    page.goto(f"{site}reference/command_line.html")
    expect(page.locator("#sigbpe-train table")).to_contain_text("--vocab-size")


def test_no_page_is_wider_than_a_phone_or_fails_in_the_browser(page, site):
    problems = []
    page.on("pageerror", problems.append)
    page.set_viewport_size({"width": 390, "height": 800})
    for name in PAGES:
        if not name.startswith("library/"):
            page.goto(site + name)
            assert page.evaluate("document.documentElement.scrollWidth") <= 390, name
    assert problems == []


def test_dark_mode_follows_the_system_until_the_reader_chooses(page, site):
    page.emulate_media(color_scheme="dark")
    page.goto(site)
    page.locator("body.quarto-dark").wait_for()
    page.locator(".quarto-color-scheme-toggle").click()
    page.goto(f"{site}bpe.html")
    page.locator("body.quarto-light").wait_for()


def test_source_folds_and_links_lead_to_the_reference_and_to_python_files(page, site):
    page.goto(f"{site}merge_loop.html")
    source = page.locator("details", has_text="def plain_merges")
    expect(source.locator("code")).to_be_visible()
    source.locator("summary").click()
    expect(source.locator("code")).to_be_hidden()
    page.goto(f"{site}guides/quick_start.html")
    page.locator("main a", has_text="sample_text").first.click()
    page.wait_for_url(f"{site}reference/python.html#sample_text")
    page.goto(f"{site}results/study.html")
    page.locator("main a[href$='experiment.py.txt']").first.click()
    expect(page.locator("body")).to_contain_text("def ")


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        ("train", "reference/python.html#train"),
        ("adapt_model", "reference/python.html#adapt_model"),
        ("adapt", "reference/command_line.html#sigbpe-adapt"),
        ("min_count", "reference/python.html#train"),
        ("--add", "guides/adapt.html#on-the-command-line"),
        ("Dunning", "scorer.html#related-scores"),
    ],
)
def test_search(page, site, words, wanted):
    page.goto(site)
    page.locator("#quarto-search input").fill(words)
    page.locator(".search-result-link").first.wait_for()
    found = page.eval_on_selector_all(".search-result-link", "links => links.map(link => link.href)")
    assert site + wanted in [re.sub(r"\?[^#]*", "", address) for address in found]
