import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np

from survflow.plots import Page
from survflow.plots._style import axes, legend, plain

AWKWARD = '_<script>alert("x")</script> $\\frac{$ {{ 7 * 7 }} 年齢'


class Contents(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def draw(ax):
    axes(ax, AWKWARD + "\x07").plot([0, 1], label=plain(AWKWARD))
    legend(ax)


def test_text_stays_text_everywhere(tmp_path):
    page = Page(AWKWARD, AWKWARD)
    for add in (page.section, page.text, page.warning):
        add(AWKWARD)
    page.facts({AWKWARD: AWKWARD})
    page.table({AWKWARD: [AWKWARD]}, AWKWARD)
    page.figure(draw, AWKWARD)
    page.write(tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text("utf-8")
    contents = Contents(html)
    assert "script" not in contents.tags
    assert contents.texts.count(AWKWARD) == 12
    assert "://" not in html
    svg = ElementTree.fromstring(base64.b64decode(re.search(r"base64,([^\"]+)", html)[1]))
    assert [text.strip() for text in svg.itertext()].count(AWKWARD) == 2


def test_numbers_keep_their_whole_part():
    page = Page("Numbers")
    page.table({"value": [1234567.8, 0.123456, np.nan, np.inf], "count": [1, 20000, 3, 4]})
    assert page.blocks[0]["rows"] == [["1,234,568", "1"], ["0.1235", "20,000"], ["", "3"], ["inf", "4"]]


def test_tiny_numbers_are_written_out_and_like_warnings_grouped():
    page = Page("Numbers")
    page.table(
        {"value": [4.6e-11, -3.21e-5, 0.0], "range": ["1,200 to 1,300", "5%", ""], "text": ["1", "a", ""]}
    )
    assert [row[0] for row in page.blocks[0]["rows"]] == ["≈0", "-0.000032", "0"]
    assert page.blocks[0]["right"] == [True, True, False]
    for text in ("'a' has 3 gaps.", "Too few draws.", "'b' has 12 gaps.", "Too few draws."):
        page.warning(text)
    assert page.blocks[1]["groups"] == [["'a' has 3 gaps.", "'b' has 12 gaps."], ["Too few draws."]]
    assert "1 more like it" in page.html()
