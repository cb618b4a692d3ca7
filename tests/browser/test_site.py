"""The built site, opened from disk as `make book` tells a reader to open it."""

import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect
from static_site import STAMP, fingerprint

pytestmark = pytest.mark.browser

ROOT = Path(__file__).parents[2]
PAGES = re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text())
PHONE = 360

PROSE = """() => {
  const article = document.querySelector("article").cloneNode(true);
  const code = "pre, code, dl.py dt, dl.py strong, script, style, mjx-container";
  article.querySelectorAll(code).forEach(e => e.remove());
  return article.textContent;
}"""

# Elements that stick out of the screen, even if the reader could scroll to the rest.
CLIPPED = """() => [...document.querySelectorAll("article :is(p, pre, img, table, label, dt)")]
  .filter(e => e.getBoundingClientRect().right > innerWidth + 1)
  .map(e => e.outerHTML.slice(0, 120))"""

WIDE_EQUATIONS = """() => [...document.querySelectorAll("div.math")]
  .filter(e => [e, e.querySelector("mjx-container")].some(x => x.scrollWidth > x.clientWidth + 3))
  .map(e => e.textContent)"""

# Text whose contrast with what lies behind it is below the WCAG ratio of 4.5.
FAINT = """() => {
  const channels = colour => colour.match(/[\\d.]+/g).map(Number);
  const light = colour => {
    const [r, g, b] = channels(colour).map(c => ((c / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = e => {
    const colour = getComputedStyle(e).backgroundColor;
    return (channels(colour)[3] ?? 1) > 0.5 ? colour : behind(e.parentElement);
  };
  return [...document.querySelectorAll("article :is(p, td, th, td span, label span, summary)")]
    .filter(e => Math.abs(Math.log(light(getComputedStyle(e).color) / light(behind(e)))) < 1.5)
    .map(e => e.outerHTML.slice(0, 120));
}"""


@pytest.fixture(scope="module")
def site(browser):
    """The site, built first unless it was made from exactly the present sources."""
    folder = ROOT / "_build" / "html"
    stamp = folder / STAMP
    if not stamp.exists() or stamp.read_text() != fingerprint(ROOT):
        command = [Path(sys.executable).with_name("jupyter-book"), "build", "-W", "--all", ROOT]
        build = subprocess.run(command, capture_output=True, text=True)
        assert build.returncode == 0, build.stdout[-3000:] + build.stderr[-6000:]
    return folder


@pytest.fixture
def visit(site, new_page):
    """Opens a page of the site; a script error or a missing file fails the test."""
    faults = []

    def open_page(name, **view):
        page = new_page(**view)
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("requestfailed", lambda request: faults.append(request.url))
        page.goto((site / f"{name}.html").as_uri())
        page.evaluate("MathJax.startup.promise")
        page.evaluate("document.querySelectorAll('article details').forEach(d => d.open = true)")
        return page

    yield open_page
    assert faults == []


@pytest.mark.parametrize("name", PAGES)
def test_page_renders_and_every_control_changes_its_figure(visit, name):
    page = visit(name)
    assert page.locator("mjx-merror, mjx-mtext[style*='color: red']").all_inner_texts() == []
    assert page.locator("article .math:not(:has(mjx-container))").all_inner_texts() == []
    raw_markup = r".{0,30}(?:\$\S*[\\_^]|\$\w\$|\\[a-z(\[]|\*\*|\]\(|`|:\w+:\S).{0,30}"
    assert re.findall(raw_markup, page.evaluate(PROSE)) == []
    assert page.evaluate(FAINT) == []
    for image in page.locator("article img").all():
        assert len(image.get_attribute("alt")) > 20
        assert image.evaluate("image => image.naturalWidth >= 2 * image.width > 0")

    for explorer in page.locator(".qlib-explorer").all():
        for control in explorer.locator("input, select").all():
            label = control.evaluate("control => control.labels[0].firstChild.textContent")
            assert label
            start = control.evaluate("control => control.selectedIndex ?? control.valueAsNumber")
            frames = {frame(explorer)}
            for key in ["End", "Home"]:
                control.press(key)
                frames.add(frame(explorer))
            assert len(frames) > 1, f"{label} changes nothing"
            for _ in range(start):
                control.press("ArrowRight" if control.get_attribute("type") else "ArrowDown")


def frame(explorer):
    """The picture that an explorer shows, or else its message."""
    image = explorer.locator("img")
    if image.is_visible():
        return image.evaluate("image => image.decode().then(() => image.src)")
    message = explorer.get_by_role("status").inner_text()
    assert message.startswith("Nothing to draw")
    return message


@pytest.mark.parametrize("name", PAGES)
def test_page_fits_a_phone_and_is_legible_in_the_dark(visit, name):
    page = visit(name, width=PHONE, color_scheme="dark")
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    assert page.evaluate(CLIPPED) == []
    assert page.evaluate(WIDE_EQUATIONS) == []
    assert page.evaluate(FAINT) == []


def test_phone_menu_leads_to_a_chapter(visit):
    page = visit("book/references", width=PHONE)
    page.locator("button.primary-toggle:visible").click()
    page.locator("nav.bd-links a[href='lee.html']:visible").click()
    page.wait_for_url("**/lee.html", wait_until="networkidle")
    assert page.locator(".qlib-explorer").count() >= 2


def test_search_finds_a_chapter_and_a_function(site, new_page):
    page = new_page()
    for words, target in [("Markovian service process", "ozawa.html"), ("simulate", "api.html")]:
        page.goto((site / "book/references.html").as_uri())
        page.locator("button.search-button__button:visible").first.click()
        page.locator("dialog input[type=search]").fill(words)
        page.keyboard.press("Enter")
        expect(page.locator(f"#search-results a[href*='{target}']").first).to_be_visible()


def test_every_internal_link_has_its_target(site):
    paths = [site / f"{name}.html" for name in PAGES]
    pages = {path: BeautifulSoup(path.read_bytes(), "html.parser") for path in paths}
    anchors = {path: {tag["id"] for tag in page.select("[id]")} for path, page in pages.items()}
    broken = []
    for path, page in pages.items():
        for link in page.select("a[href]"):
            address = urlsplit(link["href"])
            if address.scheme:
                continue
            target = (path.parent / unquote(address.path or path.name)).resolve()
            anchor = unquote(address.fragment)
            if not target.is_file() or (anchor and anchor not in anchors.get(target, ())):
                broken.append(f"{path.name}: {link['href']}")
    assert broken == []


def test_front_door_opens_the_first_page(site, new_page):
    page = new_page()
    page.goto((site / "index.html").as_uri())
    expect(page.locator("article h1")).to_contain_text("Vacation Queues")
