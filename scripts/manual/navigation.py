"""A Sphinx extension that makes the site's menu from the lists of links in index.md, which so stays plain Markdown."""

import re


def add_menu(_app, name, source):
    """Append a hidden table of contents for each section of the index page."""
    if name != "index":
        return
    for heading, text in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\.md\)", text, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_menu)
    return {"parallel_read_safe": True}
