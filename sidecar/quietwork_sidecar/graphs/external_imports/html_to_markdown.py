"""Converting untrusted HTML to Markdown, escaping its text so that it cannot become markup."""

import re
from typing import Any
from urllib.parse import quote, urljoin

from bs4 import BeautifulSoup
from markdownify import MarkdownConverter

from quietwork_markdown.body import read_body
from quietwork_markdown.escaping import escape_markdown


def safe_url(url: str, base: str = "") -> str:
    """The absolute URL, quoted for use in a link. Empty unless it is http, https or mailto."""
    try:
        whole = quote(urljoin(base, url.strip()), safe="/:?#@!&'*+,;=%~", errors="replace")
    except ValueError:
        return ""
    return whole if whole.lower().startswith(("http://", "https://", "mailto:")) else ""


def text_of(html: str) -> str:
    return BeautifulSoup(f"<p>{html}", "html.parser").get_text()


def as_markdown(html: str, base: str = "") -> str:
    converter = _Converter(base, heading_style="ATX", sub_symbol="<sub>", sup_symbol="<sup>")
    try:
        soup = BeautifulSoup(html, "html.parser")
        for tag in soup.find_all(("span", "font", "u", "ins", "small", "mark", "abbr", "wbr")):
            tag.unwrap()  # Otherwise the two halves of a mark could escape separately, then join.
        soup.smooth()
        markdown = re.sub(r"\n{3,}", "\n\n", converter.convert_soup(soup))
        # Odd nesting can let code out of its fence, so check that no link has appeared.
        if "[[" not in markdown or not read_body(markdown, "obsidian").links:
            return markdown
    except RecursionError:
        pass
    return escape_markdown(re.sub(r"<[^<>]*>", " ", html))


class _Converter(MarkdownConverter):
    def __init__(self, base: str, **options: Any) -> None:
        super().__init__(**options)
        self._base = base

    def escape(self, text: str, parent_tags: set[str]) -> str:
        return escape_markdown(text)

    def convert_a(self, el: Any, text: str, parent_tags: set[str]) -> str:
        url = safe_url(el["href"], self._base) if el.get("href") else ""
        if not url or "_noformat" in parent_tags:
            return text
        text = text if text.strip() or not el.find("img") else escape_markdown(url)
        if not text.strip():
            return text
        would_be_image = isinstance(el.previous_element, str) and el.previous_element.endswith("!")
        before, after = " " * (text[0].isspace() or would_be_image), " " * text[-1].isspace()
        link = f"<{url}>" if el.get_text() == url else f"[{' '.join(text.split())}]({url})"
        return before + link + after

    def convert_code(self, el: Any, text: str, parent_tags: set[str]) -> str:
        """Write code as plain text if Dataview would evaluate it or a table would split it."""
        if "pre" not in parent_tags and re.search(r"^\s*\$?=|<%|\|", text):
            return escape_markdown(text)
        return str(MarkdownConverter.convert_code(self, el, text, parent_tags))  # type: ignore[attr-defined]

    def convert_video(self, el: Any, text: str, parent_tags: set[str]) -> str:
        source = el.get("src") or (el.find("source") or {}).get("src")
        return f" <{url}> " if source and (url := safe_url(source, self._base)) else text

    convert_audio = convert_iframe = convert_video

    def convert_img(self, el: Any, text: str, parent_tags: set[str]) -> str:
        """Keep only the alt text: a remote image tells its server when the page is opened."""
        return escape_markdown(" ".join((el.get("alt") or "").split()))

    def convert_pre(self, el: Any, text: str, parent_tags: set[str]) -> str:
        fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
        return "\n\n{0}\n{1}\n{0}\n\n".format(fence, text.strip("\n")) if text.strip() else ""
