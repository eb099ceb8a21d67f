"""The report as one HTML page that needs no other file and runs no script."""

import base64
from html import escape

from planners.bench.report.wording import all_tables, explanation
from planners.bench.results import CaseResult

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>tsa-gym comparison</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; }
.scrolls { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .25rem .75rem; text-align: right; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; margin-top: 1rem; vertical-align: top; }
footer { margin-top: 2.5rem; color: #555; font-size: .875rem; }
</style>
<h1>tsa-gym comparison</h1>"""


def page(
    cases: list[CaseResult], pictures: list[dict[str, bytes]], versions: dict[str, str]
) -> str:
    """`pictures` holds the PNG files that go with each table, by what they show."""
    parts = [_HEAD, *(_element("p", text) for text in explanation(cases))]
    for (title, caption, cells, notes), images in zip(all_tables(cases), pictures, strict=True):
        parts += [_element("h2", title), _element("p", caption), '<div class="scrolls"><table>']
        for tag, line in [("th", cells[0]), *(("td", line) for line in cells[1:])]:
            parts.append(f"<tr>{''.join(_element(tag, cell) for cell in line)}</tr>")
        parts.append("</table></div>")
        parts += ["<ul>", *(_element("li", note) for note in notes), "</ul>"] if notes else []
        for name, image in images.items():
            source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
            parts.append(f'<img alt="{escape(f"{title}: {name}")}" src="{source}">')
    parts.append(_element("footer", ", ".join(" ".join(pair) for pair in versions.items())))
    return "\n".join([*parts, "</html>\n"])


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"
