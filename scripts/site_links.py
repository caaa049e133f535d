"""A MkDocs hook. The site holds only the manual, so a link that leaves it names the file."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\[([^]]+)\]\(\.\./([^)#]+)[^)]*\)", r"\1 (`\2`)", markdown)
