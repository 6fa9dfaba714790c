"""Uses reports in headless Chromium as a reader would, and prints what each showed as JSON.

Usage: browse_report.py CHROMIUM PAGE.html...
"""

import json
import sys
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright

NO_BACKGROUND_TRAFFIC = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def use_timeline(page: Page) -> dict[str, object]:
    """Returns the stretch of time in view after each gesture, and the tips along the first core."""
    canvas = page.locator("#timeline")
    views: dict[str, list[float]] = {}

    def note(gesture: str) -> None:
        views[gesture] = [
            float(canvas.get_attribute(f"data-{end}") or "") for end in ("from", "to")
        ]

    note("opened")
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    assert box is not None
    tips = set()
    for step in range(2, 20):
        page.mouse.move(box["x"] + box["width"] * step / 20, box["y"] + 62)
        tips.add(page.locator("#tip").text_content() or "")

    page.locator("#zoom-all").dispatch_event("click")
    note("whole")
    pixels = "canvas => canvas.toDataURL()"
    whole = canvas.evaluate(pixels)
    x, y = box["x"] + box["width"] / 2, box["y"] + 62
    page.mouse.move(x, y)
    page.mouse.wheel(0, -600)
    page.wait_for_function("() => Number(document.getElementById('timeline').dataset.from) > 0")
    note("wheel")
    redrawn = canvas.evaluate(pixels) != whole
    page.mouse.down()
    page.mouse.move(x - 100, y)
    page.mouse.up()
    note("drag")
    page.click("#zoom-in")
    note("button")
    if page.locator("[data-show]").count() > 0:
        page.locator("[data-show]").first.click()
        note("show")
    return {"views": views, "redrawn": redrawn, "tips": sorted(tips)}


def visit(browser: Browser, path: Path) -> dict[str, object]:
    page = browser.new_page(viewport={"width": 1240, "height": 900})
    complaints: list[str] = []
    requests: list[str] = []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.resolve().as_uri())
    counted = [
        "img",
        "script",
        "#tails line.deadline",
        "#tails line.bound",
        ".dag rect",
        ".dag rect.critical",
    ]
    return {
        "timeline": use_timeline(page) if page.locator("#timeline").count() > 0 else None,
        "first_heading": page.locator("h1, h2").first.text_content(),
        "task_names": page.locator("#tasks td:first-child").all_text_contents(),
        "captions": page.locator("figcaption").all_text_contents(),
        "counts": {selector: page.locator(selector).count() for selector in counted},
        "requests": len(requests),
        "complaints": complaints,
    }


def main(chromium: str, paths: list[str]) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=NO_BACKGROUND_TRAFFIC)
        json.dump([visit(browser, Path(path)) for path in paths], sys.stdout)
        browser.close()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
