"""The site in a real browser."""

import inspect
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urldefrag

import pytest
from playwright.sync_api import expect

import sigbpe
from sigbpe.cli.main import build_parsers

ROOT = Path(__file__).resolve().parent.parent
SITE = ROOT / "_site"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}
PUBLIC = [name for name in dir(sigbpe) if not name.startswith("_")]

# The code and the outputs that do not fit their box. Only text in aligned columns may scroll sideways.
CLIPPED = """() => [...document.querySelectorAll("article :is(.highlight:not(.language-text) code, pre.output)")]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.textContent.slice(0, 80))"""

# The lowest contrast, as WCAG defines it, between a text in these elements and the colour behind it.
LOWEST_CONTRAST = """elements => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d", {willReadFrequently: true});
    function luminance(layers) {
        for (const colour of ["white", ...layers]) { canvas.fillStyle = colour; canvas.fillRect(0, 0, 1, 1); }
        const linear = value => value <= 10 ? value / 3294.6 : ((value / 255 + 0.055) / 1.055) ** 2.4;
        const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map(linear);
        return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
    }
    const ground = element => getComputedStyle(element).backgroundColor;
    const behind = element => element ? [...behind(element.parentElement), ground(element)] : [];
    const hasText = element => [...element.childNodes].some(node => node.nodeType === 3 && node.data.trim());
    return Math.min(...elements.filter(hasText).map(element => {
        const ratio = luminance(behind(element)) / luminance([...behind(element), getComputedStyle(element).color]);
        return Math.max(ratio, 1 / ratio);
    }));
}"""


class SiteHandler(SimpleHTTPRequestHandler):
    """Serves the site, and forbids its pages to load anything from elsewhere."""

    def do_GET(self):
        # The search index takes seconds to load, so only a page that was opened with `?search` gets it.
        if self.path == "/search.json" and not self.headers["Referer"].endswith("?search"):
            self.rfile.read()  # leaves the request unanswered, until the browser drops it
        else:
            super().do_GET()

    def end_headers(self):
        self.send_header("Content-Security-Policy", "default-src 'self' data: blob: 'unsafe-inline'")
        self.send_header("Cache-Control", "max-age=600")
        super().end_headers()

    def log_message(self, *details):
        pass


@pytest.fixture(scope="module")
def site():
    if not SITE.exists():
        pytest.skip("run `make docs` first")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SiteHandler, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport=DESKTOP)
    page.set_default_timeout(20_000)
    yield page
    page.close()


def pages(*patterns):
    found = {path.relative_to(SITE).as_posix() for pattern in patterns for path in SITE.glob(pattern)}
    return sorted(found - {"404.html"})


def test_links_maths_and_plots(page, site):
    problems, links, anchors, formulas, plots = [], set(), {}, 0, 0
    page.on("console", lambda message: "Content Security Policy" in message.text and problems.append(message.text))
    page.on("response", lambda response: response.status >= 400 and problems.append(response.url))
    page.on("pageerror", problems.append)
    for name in pages("**/*.html"):
        page.goto(site + name)
        links |= set(page.eval_on_selector_all("a[href]", "all => all.map(a => a.href).join(' ')").split())
        anchors[page.url] = {"", *page.eval_on_selector_all("[id]", "all => all.map(e => e.id).join(' ')").split()}
        assert not page.evaluate(CLIPPED), name
        drawn = page.locator(".arithmatex .katex").count()
        assert drawn == page.locator(".arithmatex").count() and not page.locator(".katex-error").count(), name
        page.eval_on_selector_all("code, .output", "all => all.forEach(e => e.style.display = 'none')")
        prose = page.inner_text("article")
        assert "$" not in prose and "](" not in prose, name  # maths or a link that was not recognised
        widths = page.eval_on_selector_all("article img", "all => all.map(image => image.naturalWidth)")
        assert all(widths), name
        formulas, plots = formulas + drawn, plots + len(widths)
    for url, anchor in (urldefrag(link) for link in links if link.startswith(site)):
        if url.endswith(("/", ".html")):
            assert unquote(anchor) in anchors[url + "index.html" * url.endswith("/")], (url, anchor)
        else:
            assert (SITE / url.removeprefix(site)).is_file(), url
    assert not problems and formulas > 50 and plots >= 10


def test_no_page_and_no_line_is_wider_than_a_phone(page, site):
    page.set_viewport_size(PHONE)
    for name in pages("*.html", "guides/*.html", "results/*.html", "reference/*.html"):
        page.goto(site + name)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], name
        assert not page.evaluate(CLIPPED), name


def test_a_sentence_in_an_output_wraps_and_a_table_keeps_its_columns(page, site):
    table = "\n".join(f"{name:<12}" + "  0.123456" * 8 for name in ("freq", "sigz"))
    text = "a long sentence " * 10 + f"\n{table}"
    page.set_viewport_size(PHONE)
    page.goto(site)
    page.eval_on_selector("article", "(article, html) => article.innerHTML = html", f'<pre class="output">{text}</pre>')
    page.add_script_tag(url=f"{site}extra/wrapping.js")
    sentence, columns = page.locator("pre.output > *").all()
    line_height = columns.evaluate("box => parseFloat(getComputedStyle(box).lineHeight)")
    assert sentence.bounding_box()["height"] > 2.5 * line_height
    assert columns.evaluate("box => box.clientHeight") == pytest.approx(2 * line_height, abs=1)
    assert columns.evaluate("box => { box.scrollLeft = 100; return box.scrollLeft }") == 100
    assert page.text_content("pre.output").rstrip() == text


def test_the_main_tables_bpc_is_visible_on_a_phone(page, site):
    page.set_viewport_size(PHONE)
    page.goto(f"{site}reproduction.html")
    table = page.locator("article .output table", has=page.locator("th", has_text="BPC")).first
    column = page.locator("article").bounding_box()
    for header in table.locator("th", has_text="BPC").all():  # a header is as wide as its column
        box = header.bounding_box()
        assert box["x"] + box["width"] <= column["x"] + column["width"], header.inner_text()


def test_dark_mode_follows_the_system_until_the_reader_chooses(page, site):
    page.emulate_media(color_scheme="dark")
    page.goto(site)
    page.locator("body[data-md-color-scheme=slate]").wait_for()
    page.get_by_title("Switch to light mode").click()
    page.locator("body[data-md-color-scheme=default]").wait_for()
    page.goto(f"{site}bpe.html")
    assert page.get_attribute("body", "data-md-color-scheme") == "default"


@pytest.mark.parametrize(
    ("name", "content"),
    [("reproduction", "img"), ("guides/compare", ".output table"), ("reference/python", ".output span[title]")],
)
def test_figures_tables_and_coloured_tokens_are_readable_in_dark_mode(page, site, name, content):
    page.emulate_media(color_scheme="dark")
    page.goto(f"{site}{name}.html")
    page.locator(f"body[data-md-color-scheme=slate] article {content}").first.wait_for()
    assert 4.5 <= page.eval_on_selector_all("article .output *", LOWEST_CONTRAST) <= 21
    grounds = page.eval_on_selector_all("article img", "all => all.map(e => getComputedStyle(e).backgroundColor)")
    assert set(grounds) <= {"rgb(255, 255, 255)"}


def test_the_chapters_are_numbered_in_the_sidebar(page, site):
    page.goto(site)
    titles = [title.strip() for title in page.locator(".md-nav--primary > ul > li > a").all_text_contents()]
    assert [title.split()[0] for title in titles if title[0].isdigit()] == ["1.", "2.", "3.", "4.", "5.", "6."]


def test_each_page_offers_its_notebook(page, site):
    for name in set(pages("**/*.html")) - set(pages("files/**/*.html")):
        html = (SITE / name).read_text("utf-8")
        path, link = re.search(r'notebook <code>(nbs/\S+)</code>. <a href="(\S+)" download', html).groups()
        assert re.sub(r"^nbs/(\d+_)?", "", path) == name.replace(".html", ".ipynb")
        assert (SITE / name).parent.joinpath(link).resolve() == SITE / "files" / path
    page.goto(f"{site}scorer.html")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download it").click()
    assert download.value.suggested_filename == "02_scorer.ipynb"
    assert "#| default_exp score" in download.value.path().read_text("utf-8")  # the source, with its directives


def test_a_link_to_a_python_file_shows_its_code(page, site):
    page.goto(f"{site}results/study.html")
    page.locator("article a[href$='experiment.py.html']").first.click()
    assert "def " in page.locator("h1:has-text('experiment.py') ~ .highlight").inner_text()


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
    by_heading = "all => Object.fromEntries(all.map(code => [code.previousElementSibling.id, code.textContent]))"
    signatures = page.eval_on_selector_all(":is(h3, h4) + .highlight", by_heading)

    def signature(name):
        return signatures[name.lower()]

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


def test_a_search_finds_a_public_names_entry_first_and_finds_prose(page, site):
    page.goto(f"{site}?search")
    page.locator(".md-search button").first.click()
    first_result = page.locator("ol a[href*='.html?h=']").first
    page.keyboard.type("Dunning")
    expect(first_result).to_contain_text("Dunning", timeout=20_000)
    for name in ("train", "compare", "load", "adapt_model", "count", "Tokenizer"):
        page.keyboard.press("Control+A")
        page.keyboard.insert_text(name)
        expect(first_result).to_have_attribute("href", f"{site}reference/python.html?h={name}#{name.lower()}")
