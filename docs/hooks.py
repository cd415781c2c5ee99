"""What the site adds to the Markdown pages: docstrings in the API reference, and MathML."""

import html
import re

import griffe
from latex2mathml.converter import convert

MEMBERS = {
    "Problem": "mirror, initial_point, gap, predict, classes, l1_max",
    "MirrorMap": "h, h_conjugate, to_dual, to_primal, divergence, project, squared_dual_norm",
    "losses.Loss": "value, gradient, conjugate",
    "regularizers.Regularizer": "value, conjugate",
}


class FenceExamples(griffe.Extension):
    """Markdown would take ``>>>`` for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def _with_docstrings(table):
    names = re.findall(r"`mp\.([\w.]+)`", table[0])
    linked = re.sub(r"`mp\.([\w.]+)`", r"[\g<0>][mirror_polyak_jax.\1]", table[0])
    options = "\n    options: {{heading: mp.{}, toc_label: {}, members: [{}]}}\n"
    return linked + "".join(
        f"\n::: mirror_polyak_jax.{name}" + options.format(name, name, MEMBERS.get(name, ""))
        for name in names
    )


def on_page_markdown(markdown, *, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    return re.sub(r"(?:^\|.*\n)+", _with_docstrings, markdown, flags=re.MULTILINE)


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""

    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    formula = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(formula, typeset, content, flags=re.DOTALL)
