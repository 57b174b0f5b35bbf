"""Sphinx's settings. ``tox -e docs`` builds the manual, the README and the boards' pages into one site."""

import re

from mortbench import __version__

project = html_title = "mortbench"
release = __version__
extensions = ["myst_parser"]
root_doc = "docs/README"
include_patterns = [
    "*.md",
    "docs/**.md",
    "leaderboards/**.md",
    "examples/**.md",
    "experiments/*.md",
    "datasets/**/NOTICE.md",
]
myst_heading_anchors = 4
html_theme = "furo"
html_extra_path = ["index.html"]
html_show_copyright = html_show_sourcelink = False


def add_navigation(app, name, source):
    """Make the sidebar from the manual's first page, which then needs no markup that only Sphinx can read."""
    if name == root_doc:
        for heading, text in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", source[0], re.M | re.S):
            pages = dict.fromkeys(re.findall(r"\]\(([^)#]+)\.md\)", text))
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {heading}", "", *pages, "```\n"])
    elif not name.startswith("docs/"):  # A board's pages are reached from the index of the boards.
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def setup(app):
    app.connect("source-read", add_navigation)
