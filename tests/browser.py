"""Using a page in Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1200,900 --dump-dom"
)
# What a user does, as events. Places are shares of a slider, or of the picture from its lower left corner.
_HANDS = """
const $ = (id) => document.getElementById(id);
const fire = (element, type) => element.dispatchEvent(new Event(type));
function choose(id, text) {
  const select = $(id);
  select.selectedIndex = [...select.options].findIndex((option) => option.text.includes(text));
  if (select.selectedIndex < 0) throw new Error(`no option ${text}`);
  fire(select, "change");
}
function slide(i, share) {
  const slider = $(`slider${i}`);
  slider.value = +slider.min + share * (slider.max - slider.min);
  fire(slider, "input");
  return slider.valueAsNumber;
}
function pointAt(across, up, type = "pointermove") {
  const frame = document.querySelector("#frame path").getBBox();
  const place = new DOMPoint(frame.x + across * frame.width, frame.y + (1 - up) * frame.height);
  const { x, y } = place.matrixTransform($("plot").getScreenCTM());
  $("plot").dispatchEvent(new PointerEvent(type, { clientX: x, clientY: y }));
  return Object.fromEntries([...$("readout").rows].map(({ cells }) => [cells[0].textContent, +cells[1].dataset.value]));
}
function clickAt(across, up) {
  return { ...pointAt(across, up, "click"), ...$("outcome").dataset, text: $("outcome").textContent };
}
const legend = () => [...$("legend").children].map((entry) => entry.textContent);
"""


def in_browser(page, probe, folder):
    """What the body of a JavaScript function returns on the loaded page. An error of the page's own fails too."""
    watch = "<script>const errors = []; onerror = (message) => errors.push(message);</script>"
    run = f"""<script>{_HANDS}
        onload = () => {{
          let found = null;
          try {{ found = (() => {{ {probe} }})(); }} catch (error) {{ errors.push(error.stack); }}
          document.documentElement.dataset.probe = JSON.stringify([errors, found]);
        }};</script>"""
    path = folder / "probe.html"
    path.write_text(page.replace("</head>", f"{watch}</head>", 1).replace("</body>", f"{run}</body>"), encoding="utf-8")
    root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *_FLAGS.split(), *root, f"--user-data-dir={folder / 'profile'}", path.as_uri()]
    dump = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    errors, found = json.loads(html.unescape(re.search('data-probe="([^"]*)"', dump)[1]))
    assert errors == []
    return found
