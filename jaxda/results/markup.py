"""The pieces of the report's HTML. Whatever they are given as text stays text."""

import base64
import html
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from jaxda.config.schema import FORMAT_VERSION
from jaxda.plots.canvas import png
from jaxda.results.tables import Table

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="jaxda-format-version" content="{version}">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
{title}<style>
body {{font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 75rem;
 margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere}}
h2 {{margin-top: 2.2rem; border-bottom: 1px solid #ddd}}
figure {{margin: 1rem 0}} img {{max-width: 100%}}
figcaption, caption {{color: #555; text-align: left}}
summary {{cursor: pointer; color: #0072b2; margin: .5rem 0}}
.table {{overflow-x: auto; max-height: 42rem; margin: 1rem 0}}
table {{border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap}}
th, td {{padding: .15rem 1.2rem .15rem 0; border-bottom: 1px solid #eee; text-align: left}}
.warning {{background: #fff4e0; border-left: 4px solid #e69f00; padding: .4rem .8rem}}
pre {{background: #f6f6f6; padding: 1rem; overflow-x: auto}}
</style></head><body>
{body}
</body></html>
"""


def page(title: str, parts: Iterable[str]) -> str:
    return _PAGE.format(version=FORMAT_VERSION, title=tag("title", title), body="\n".join(parts))


def tag(name: str, text: Any, attributes: str = "") -> str:
    return f"<{name}{attributes}>{html.escape(str(text))}</{name}>"


def table(content: Table) -> str:
    rows = [[tag("th", cell) for cell in content.header]]
    rows += [[tag("td", cell) for cell in row] for row in content.rows]
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f'<div class="table"><table>{tag("caption", content.title)}{body}</table></div>'


def figure(drawn: Figure | bytes, caption: str) -> str:
    return f"<figure>{tag('figcaption', caption)}{_image(drawn, caption)}</figure>"


def gallery(figures: Iterable[tuple[str, Figure]], caption: str) -> str:
    """Small figures side by side, each with a text for those who cannot see it."""
    images = "".join(_image(drawn, text) for text, drawn in figures)
    return images and f"<figure>{tag('figcaption', caption)}{images}</figure>"


def folded(title: str, parts: Iterable[str]) -> str:
    """Behind a title that opens it."""
    content = "\n".join(parts)
    return content and f"<details>{tag('summary', title)}{content}</details>"


def _image(drawn: Figure | bytes, text: str) -> str:
    data = base64.b64encode(drawn if isinstance(drawn, bytes) else png(drawn)).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{html.escape(text)}">'
