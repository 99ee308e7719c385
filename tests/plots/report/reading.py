"""A report as a reader meets it."""

import re
from html.parser import HTMLParser

HOSTILE = '<script>alert(1)</script><img src=x onerror="alert(2)">{{ 7 * 7 }}$\\frac{$'


class Read(HTMLParser):
    """`text` is all that is written, and `sections` has the text under each heading, the last of its name."""

    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.sections = {"": ""}
        self.text = ""
        self._heading = ""
        self._inside = None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._inside = tag

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        text = re.sub(r"\s+", " ", data).strip()
        if self._inside in ("h2", "h3"):
            self._heading = text
            self.sections[text] = ""
        elif text and self._inside != "style":
            self.sections[self._heading] += f"{text} "
            self.text += f"{text} "

    @property
    def top(self):
        return self.sections[""]

    @property
    def pictures(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]
