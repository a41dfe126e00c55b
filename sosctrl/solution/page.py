"""A page as users hold it."""

from html import escape

from sosctrl.files import PathLike, write_text


class Page(str):
    """The HTML of a page that needs no network. A notebook shows it."""

    __slots__ = ()

    def save(self, path: PathLike) -> None:
        """Write it to a file, which any browser opens."""
        write_text(path, self)

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" title="Explorer" style="width: 100%; height: 680px; border: 0"'
        return f'<div><iframe {frame} srcdoc="{escape(self)}"></iframe></div>'

    def __repr__(self) -> str:
        return f"<Page of {len(self) / 1e6:.1f} MB; save(path) writes it>"
