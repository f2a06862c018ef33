"""The site in a real browser."""

import inspect
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urldefrag

import pytest

import sigbpe
from sigbpe.cli import build_parsers

SITE = Path(__file__).resolve().parent.parent / "_site"
PUBLIC = [name for name in dir(sigbpe) if not name.startswith("_")]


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


@pytest.fixture
def page(browser):
    """A page without the search index, which takes seconds to load each time. It is closed after the test."""
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.route("**/search.json", lambda route: None)  # the request is never answered
    page.set_default_timeout(20_000)
    yield page
    page.close()


def pages(*patterns):
    found = {path.relative_to(SITE).as_posix() for pattern in patterns for path in SITE.glob(pattern)}
    return sorted(found - {"404.html"})


def test_links_maths_and_plots(page, site):
    problems, links, anchors, formulas, plots = [], set(), {}, 0, 0
    page.route(lambda url: not url.startswith(site), lambda route: (problems.append(route.request.url), route.abort()))
    page.on("response", lambda response: response.status >= 400 and problems.append(response.url))
    page.on("pageerror", problems.append)
    for name in pages("**/*.html"):
        page.goto(site + name)
        links |= set(page.eval_on_selector_all("a[href]", "all => all.map(a => a.href)"))
        anchors[page.url] = {"", *page.eval_on_selector_all("[id]", "all => all.map(e => e.id)")}
        drawn = page.locator(".arithmatex .katex").count()
        assert drawn == page.locator(".arithmatex").count() and not page.locator(".katex-error").count(), name
        page.eval_on_selector_all("code, .output", "all => all.forEach(e => e.style.display = 'none')")
        prose = page.inner_text("article")
        assert "$" not in prose and "](" not in prose, name  # maths or a link that was not recognised
        widths = page.eval_on_selector_all("article img", "all => all.map(image => image.naturalWidth)")
        assert all(widths), name
        formulas, plots = formulas + drawn, plots + len(widths)
    for url, anchor in (urldefrag(link) for link in links if link.startswith(site)):
        assert unquote(anchor) in anchors[url + "index.html" * url.endswith("/")], (url, anchor)
    assert not problems and formulas > 50 and plots >= 10


def test_no_page_is_wider_than_a_phone(page, site):
    page.set_viewport_size({"width": 390, "height": 800})
    for name in pages("*.html", "guides/*.html", "results/*.html", "reference/*.html"):
        page.goto(site + name)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, name


def test_the_formula_is_on_the_first_screen_of_its_chapter(page, site):
    page.goto(f"{site}scorer.html")
    formula = page.locator("div.arithmatex", has_text="score").first.bounding_box()
    assert formula["y"] + formula["height"] < 800
    assert page.get_by_text("0.25").first.bounding_box()["y"] < 800


def test_source_folds_and_public_names_are_linked(page, site):
    page.goto(f"{site}merge_loop.html")
    source = page.locator("details.source", has_text="def plain_merges")
    assert source.locator("code").is_visible()
    source.locator("summary").click()
    assert not source.locator("code").is_visible()
    page.goto(f"{site}guides/quick_start.html")
    page.locator("article a", has_text="sample_text").first.click()
    page.wait_for_url(f"{site}reference/python.html#sample_text")


def test_the_reference_has_every_public_name_with_its_types(page, site):
    page.goto(f"{site}reference/python.html")

    def signature(name):
        return page.locator(f"[id='{name.lower()}'] + .highlight").inner_text()

    for name in PUBLIC:
        thing = getattr(sigbpe, name)
        assert name in signature(name) and (isinstance(thing, type) or " -> " in signature(name))
        for member, value in vars(thing).items() if isinstance(thing, type) and name != "TinyGPT" else ():
            if name == "SignificanceGain" and isinstance(value, property):  # its options, shown as arguments
                assert f" {member}: " in signature(name)
            elif isinstance(value, property) and not member.startswith("_"):
                assert signature(f"{name}.{member}").startswith(f"{name}.{member}: ")
            elif inspect.isroutine(value) and not member.startswith("_"):
                assert signature(f"{name}.{member}").startswith(f"{name}.{member}(")


def test_the_reference_has_a_section_for_each_command_with_every_flag(page, site):
    page.goto(f"{site}reference/command_line.html")
    text = page.inner_text("article")
    for name, parser in build_parsers()[1].items():
        assert page.locator(f"h2#sigbpe-{name}").count() == 1
        assert all(flag in text for action in parser._actions[1:] for flag in action.option_strings), name


def test_search(browser, site):
    page = browser.new_page()
    page.goto(site)
    page.locator(".md-search button").first.click()
    page.keyboard.type("Dunning")
    page.locator("a[href*='.html']", has_text="Dunning").first.wait_for()
    page.close()
