"""The HTML of one explorer. It shows the first frame, and static/frames.js adds the controls."""

import json
from html import escape
from typing import Any


def element(explorer: dict[str, Any], folder: str, manual: str) -> str:
    """`folder` is the address of the pictures, and `manual` that of the page on running epilab."""
    controls = explorer["controls"]
    first = explorer["frames"][",".join(str(control["start"]) for control in controls)]
    text = escape(first.get("text", ""))
    alt = escape(explorer["alt"] or "") or text  # the lesson describes the first picture only
    # With no "<" in it, no text can end the script element.
    data = json.dumps(explorer | {"folder": folder}, separators=(",", ":")).replace("<", r"\u003c")
    alone = sum(control["alone"] and control["kind"] == "slider" for control in controls) > 1
    return (
        '<stored-explorer class="tex2jax_ignore mathjax_ignore">'
        f'<script type="application/json">{data}</script>'
        f'<img class="frames-picture" src="{escape(folder)}/{first["picture"]}" alt="{alt}" '
        f'width="{explorer["width"]}" height="{explorer["height"]}" loading="lazy">'
        f'<div class="frames-text" role="status">{text}</div>'
        '<p class="frames-note"><span>These are stored frames'
        f"{', so moving one slider can send another back to its start' * alone}. "
        f'For live controls, <a href="{escape(manual)}">run <code>epilab lab</code></a>.</span></p>'
        "</stored-explorer>"
    )
