"""Measure every slide of a built site in Chromium, and report those that do not fit.

python tools/check_slides.py site          every deck
python tools/check_slides.py site 04 05    the decks whose names start so
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from playwright.sync_api import Browser, Page, ViewportSize, sync_playwright

SCREEN: ViewportSize = {"width": 1280, "height": 720}
MOST_WORDS = 90  # about eight full lines. A formula or a number counts as one word.
SMALLEST_TYPE = 19  # pixels, for a printout. On a screen 7.5 inches high that is 14 points.

_MEASURE = """async () => {
  const measured = [];
  for (const [place, section] of Reveal.getSlides().entries()) {
    Reveal.slide(place);
    const body = section.querySelector(".body"), frame = body.getBoundingClientRect();
    await Promise.allSettled([...body.querySelectorAll("img")].map((image) => image.decode()));
    const outside = (node) => {
      const box = node.getBoundingClientRect();
      return box.height ? Math.max(box.bottom - frame.bottom, box.right - frame.right) : 0;
    };
    const wider = (node) => node.scrollWidth - node.clientWidth;
    const all = (selector) => [...body.querySelectorAll(selector)];
    const prose = body.cloneNode(true);
    prose.querySelectorAll(".formula, figure, pre, table").forEach((node) => node.remove());
    prose.querySelectorAll("mjx-container").forEach((node) => node.replaceWith("x"));
    prose.querySelectorAll("p").forEach((node) => node.append(" "));
    const typeset = section.cloneNode(true);
    typeset.querySelectorAll("mjx-container, pre, code, figure").forEach((node) => node.remove());
    const sizes = all("p:not(figure *), td, pre, label, [role=status]").map(
      (node) => parseFloat(getComputedStyle(node).fontSize));
    measured.push({
      title: section.querySelector("h1, h2").textContent,
      overflow: Math.max(
        ...[body, ...all(".frames-controls")].map((node) => node.scrollHeight - node.clientHeight),
        ...all(":not(mjx-container *)").map(outside),
        ...all(".formula > div, pre").map(wider),
      ),
      type_size: parseFloat(body.style.fontSize),
      smallest: Math.min(parseFloat(body.style.fontSize), ...sizes),
      words: prose.textContent.split(/\\s+/).filter(Boolean).length,
      errors: [
        ...[...section.querySelectorAll("merror, mtext[mathcolor=red]")].map((e) => e.textContent),
        ...(typeset.textContent.match(/\\$|\\\\[a-z([]+|\\*/g) ?? []),
        ...all("img").filter((image) => !image.naturalWidth).map((image) => image.src),
      ],
    });
  }
  return measured;
}"""


@dataclass(frozen=True)
class Measured:
    """A slide with everything revealed. Lengths are in pixels."""

    title: str
    overflow: float
    type_size: float
    smallest: float
    words: int
    errors: list[str]

    def faults(self) -> list[str]:
        checks = {
            f"runs off by {self.overflow:.0f} px": self.overflow > 1,
            f"has type of {self.smallest:.0f} px": self.smallest < SMALLEST_TYPE,
            f"has {self.words} words": self.words > MOST_WORDS,
            f"fails to show {self.errors}": bool(self.errors),
        }
        return [fault for fault, found in checks.items() if found]


def open_deck(browser: Browser, deck: Path, query: str = "") -> Page:
    """Open a deck from its file, with no network, and wait until it is ready."""
    page = browser.new_page(viewport=SCREEN, offline=True)
    page.goto(deck.resolve().as_uri() + query)
    page.wait_for_selector(".reveal.ready", state="attached", timeout=120_000)
    return page


def measure(browser: Browser, deck: Path) -> list[Measured]:
    with open_deck(browser, deck) as page:
        return [Measured(**slide) for slide in page.evaluate(_MEASURE)]


def problems(slides: list[Measured]) -> list[str]:
    return [
        f'slide {number}, "{slide.title}", {fault}'
        for number, slide in enumerate(slides, 1)
        for fault in slide.faults()
    ]


def main(site: Path, names: list[str]) -> int:
    """Check the named decks, and return the exit status."""
    decks = [deck for name in names or [""] for deck in sorted(site.glob(f"slides/{name}*.html"))]
    if not decks:
        sys.exit(f"There is no such deck in {site / 'slides'}. Build the site first.")
    failed = False
    with sync_playwright() as playwright:
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=program)
        for deck in decks:
            slides = measure(browser, deck)
            summary = (
                f"{deck.stem}: {len(slides)} slides, at most {max(s.words for s in slides)} words, "
                f"type of {min(s.type_size for s in slides):.0f} px or more"
            )
            print(summary, *problems(slides), sep="\n  ")
            failed |= bool(problems(slides))
    return int(failed)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
