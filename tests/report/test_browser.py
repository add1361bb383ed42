"""The report in a real browser, which has no network. Colours are read from the screen, and back through the legend."""

import io
from pathlib import Path

import numpy as np
import pytest
from browser import DRIVER, open_browser
from matplotlib import colormaps
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

import darcyx
from support import COLUMN, box, make

pytestmark = pytest.mark.skipif(not DRIVER, reason="needs Chromium and its chromedriver")

# With no storage, the head is (1 + t/100) (1 - x/10) at every time after the start.
RISING = COLUMN | {
    "mesh": box((10, 2), (40, 4)),
    "material": {"conductivity": 1e-5, "storage": 1e-12},
    "boundary": {"xmin": {"head": "1 + t/100"}, "xmax": {"head": 0}},
    "probe": [],
    "time": {"end": 400, "steps": 4},
    "output": {"units": {"time": "s"}},
}


@pytest.fixture(scope="module")
def browser():
    with open_browser(1200, 1000) as driver:
        yield driver


def show(browser, case, values=None):
    darcyx.run(make(case, values), "out")
    browser.get(Path("out/report.html").resolve().as_uri())


def find(browser, selector):
    return browser.find_element("css selector", selector)


def click(browser, text):
    browser.find_element("xpath", f"//*[self::label or self::button][normalize-space()='{text}']").click()


def colour_at(browser, x, y):
    """Return the colour on the screen at these fractions of the map that is shown, from its lower left corner."""
    left, top, width, height = browser.execute_script(
        """const image = document.querySelector(".view:not([hidden]) .shown image");
        image.scrollIntoView({block: "center"});
        const box = image.getBoundingClientRect();
        return [box.left, box.top, box.width, box.height];"""
    )
    screen = Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB")
    return np.array(screen.getpixel((left + x * width, top + (1 - y) * height)))


def share_of_scale(colour, name):
    table = colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3]
    return np.linalg.norm(table - colour, axis=1).argmin() / 255


def head_at(browser, x, y):
    """Read the head as a user does: find its colour on the bar, and interpolate between the bar's numbers."""
    marks = browser.execute_script(
        """const frame = document.querySelector(".view:not([hidden]) .shown");
        const height = frame.querySelector("image").height.baseVal.value;
        return [...frame.querySelectorAll(".tick")].map(t => [1 - t.getAttribute("y") / height, +t.textContent]);"""
    )
    return np.polyval(np.polyfit(*np.transpose(marks), 1), share_of_scale(colour_at(browser, x, y), "viridis"))


def test_the_controls_step_through_the_times_and_each_shows_its_own_heads(browser):
    show(browser, RISING)
    assert find(browser, "output").text == "t = 400 s" and find(browser, ".view svg").size["width"] > 1000
    assert head_at(browser, 0.26, 0.2) == pytest.approx(5 * 0.74, abs=0.1)
    click(browser, "<")
    assert find(browser, "output").text == "t = 300 s"
    assert head_at(browser, 0.26, 0.2) == pytest.approx(4 * 0.74, abs=0.1)
    ActionChains(browser).send_keys(Keys.ARROW_LEFT, Keys.ARROW_LEFT).perform()
    assert find(browser, "output").text == "t = 100 s"
    assert head_at(browser, 0.66, 0.2) == pytest.approx(2 * 0.34, abs=0.05)
    find(browser, "[type=range]").send_keys(Keys.HOME)
    assert find(browser, "output").text == "t = 0 s"
    click(browser, "Play")
    WebDriverWait(browser, 30, 0.05).until(lambda _: find(browser, "output").text != "t = 0 s")
    click(browser, "Pause")
    assert browser.get_log("browser") == []  # no error in the script, and no failed request


def test_the_change_of_head_keeps_one_scale_and_the_arrows_follow_the_flow(browser):
    show(browser, RISING)
    click(browser, "change of head")
    at_the_end = share_of_scale(colour_at(browser, 0.26, 0.2), "RdBu")
    click(browser, "<")
    click(browser, "<")
    # The scale runs from -5 to 5 m, and the head started at zero.
    assert [at_the_end, share_of_scale(colour_at(browser, 0.26, 0.2), "RdBu")] == pytest.approx(
        [0.5 + 0.5 * 0.74, 0.5 + 0.3 * 0.74], abs=0.02
    )
    click(browser, "flow")
    arrows = find(browser, ".view:not([hidden]) .shown .arrows").get_attribute("d").split("M")[1:]
    tails, tips = np.array([arrow.split()[:4] for arrow in arrows], float).reshape(-1, 2, 2).transpose(1, 0, 2)
    assert len(arrows) > 50 and (tips[:, 0] > tails[:, 0]).all() and np.abs(tips - tails)[:, 1].max() <= 1


def test_a_slice_of_a_3d_run_is_the_right_way_up(browser):
    upwards = {"zmin": {"head": "1 + t/100"}, "zmax": {"head": 0}}
    show(browser, RISING, {"mesh": box((10, 2, 4), (2, 2, 20), cell="hexahedron"), "boundary": upwards})
    click(browser, "y = 1 m")
    assert len([view for view in browser.find_elements("css selector", ".view") if view.is_displayed()]) == 1
    assert head_at(browser, 0.2, 0.275) == pytest.approx(5 * 0.725, abs=0.1)


def test_the_plume_and_the_capture_zone_move_through_the_times(browser):
    """The water moves at 1 cm/s. So after 400 s the front is at 4 m, and the outlet's zone reaches back to 6 m."""
    values = {
        "material": {"conductivity": 0.025},
        "boundary.xmin": {"head": 1, "concentration": 1},
        "transport": {"porosity": 0.25, "capture": ["xmax"], "time": {"end": 400, "steps": 2}},
        "time": None,
    }
    show(browser, RISING, values)
    click(browser, "concentration")
    shares = [share_of_scale(colour_at(browser, x, 0.2), "magma_r") for x in (0.3, 0.5)]
    click(browser, "<")
    assert [*shares, share_of_scale(colour_at(browser, 0.3, 0.2), "magma_r")] == pytest.approx([0.85, 0, 0], abs=0.02)
    click(browser, "capture.xmax")
    left, width = browser.execute_script(
        """const frame = document.querySelector(".view:not([hidden]) .shown");
        const outline = [...frame.querySelectorAll(".contours")].pop();
        return [outline.getBBox().x, frame.querySelector("image").width.baseVal.value];"""
    )
    assert left / width == pytest.approx(0.8, abs=0.02) and browser.get_log("browser") == []


def test_a_users_text_is_shown_and_not_run(browser):
    name = "</script><script>document.title = 'run'</script>"
    show(browser, RISING, {"title": name, "probe": [{"name": name, "at": [3, 1]}]})
    assert browser.title == name and find(browser, "h1").text == name and browser.get_log("browser") == []
