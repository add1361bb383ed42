"""A Sphinx extension that draws equations as SVG while the site is built, so that reading them needs no network."""

from html import escape
from xml.etree import ElementTree

import ziamath
from docutils import nodes

FONT_SIZE = 17  # pixels; it matches the height of the theme's letters


def as_svg(latex, inline):
    """Return an equation as an SVG element that sits on the baseline and takes the colour of the text."""
    ziamath.config.svg2 = False  # otherwise the equations of a page would share the ids of their glyphs
    ziamath.config.precision = 2
    drawing = ziamath.Latex(latex, size=FONT_SIZE, inline=inline, color="currentColor").svgxml()
    _, top, _, height = map(float, drawing.get("viewBox").split())
    drawing.attrib |= {"role": "img", "aria-label": latex, "style": f"vertical-align: {-(top + height):.1f}px"}
    return ElementTree.tostring(drawing, encoding="unicode")


def visit_inline(writer, node):
    writer.body.append(f'<span class="math" title="{escape(node.astext())}">{as_svg(node.astext(), True)}</span>')
    raise nodes.SkipNode


def visit_block(writer, node):
    writer.body.append(f'<div class="math">{as_svg(node.astext().strip(), False)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("svg", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
