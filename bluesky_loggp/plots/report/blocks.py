"""What a page is made of. All of it is plain text or pixels, and only the template writes HTML."""

import base64
import io
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...inference import PoorFitWarning

logger = logging.getLogger(__name__)

PANEL = (4.6, 3.6)  # inches: its lettering can still be read at a phone's width
MOST_ROWS = 500  # of a table
_DPI = 140
_LONGEST_WORDS = 16  # characters of a cell that holds no sentence
_LONGEST_TEXT = 2000  # characters of a cell


@dataclass(frozen=True)
class Paragraph:
    """Sentences. `quiet` ones say how to read the rest."""

    kind: ClassVar[str] = "paragraph"
    text: str
    quiet: bool = False


@dataclass(frozen=True)
class Doubt:
    """A reason not to trust a result. It is repeated at the top of the page."""

    kind: ClassVar[str] = "doubt"
    text: str


@dataclass(frozen=True)
class Printout:
    """Lines as a program printed them, behind a `heading` that opens them."""

    kind: ClassVar[str] = "printout"
    heading: str
    text: str


@dataclass(frozen=True)
class Table:
    """Without a `header`, each row is a name and its value. With a `heading`, it is closed until that is clicked."""

    kind: ClassVar[str] = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    heading: str = ""

    @property
    def is_stacked(self) -> bool:
        """Whether a narrow screen shows each row as a paragraph. Sentences must not hide beyond its edge."""
        return len(self.header) > 3 and any(len(row[-1]) > _LONGEST_WORDS for row in self.rows)

    @property
    def shown(self) -> list[list[str]]:
        return [[_shortened(cell) for cell in row] for row in self.rows[:MOST_ROWS]]


@dataclass(frozen=True)
class Shares:
    """A bar of parts, each with its share of the whole and a label."""

    kind: ClassVar[str] = "shares"
    parts: Mapping[str, tuple[float, str]]


@dataclass(frozen=True)
class Picture:
    """A figure. Those that follow one another stand side by side where there is room."""

    kind: ClassVar[str] = "picture"
    png: str  # in base 64
    width: int
    height: int
    caption: str

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=_DPI, facecolor="white", pil_kwargs={"compress_level": 4})
        width, height = (round(_DPI * inches) for inches in figure.get_size_inches())
        return cls(base64.b64encode(stream.getvalue()).decode("ascii"), width, height, caption)

    @property
    def is_wide(self) -> bool:
        return self.width > 1.4 * _DPI * PANEL[0]


Block = Paragraph | Doubt | Printout | Table | Shares | Picture
Part = Callable[[], Iterable[Block]]


@dataclass
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)

    @classmethod
    def of(cls, title: str, parts: Mapping[str, Part]) -> "Section":
        """`parts` are named as in "the map". One that fails says so, and the others are still made."""
        section = cls(title)
        for name, part in parts.items():
            section._add(name, part)
        return section

    def _add(self, name: str, part: Part) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PoorFitWarning)  # the page says it in its own place
            try:
                for block in part():
                    self.blocks.append(block)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                logger.warning("the report lacks %s. %s", name, cause, exc_info=logger.isEnabledFor(logging.DEBUG))
                self.blocks.append(Doubt(f"This page lacks {name}, because of an error. {_shortened(cause)}"))


def new_panel(size: tuple[float, float] = PANEL, *, plain: bool = False) -> tuple[Figure, Axes]:
    """A figure that pyplot does not know of, and so never shows or keeps.

    A `plain` one has only a title, labels and numbers around it. Its margins are fixed, which halves its cost.
    """
    figure = Figure(figsize=size, layout=None if plain else "constrained")
    if plain:
        width, height = size
        figure.subplots_adjust(0.8 / width, 0.5 / height, 1 - 0.18 / width, 1 - 0.3 / height)
    return figure, figure.add_subplot()


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}... ({len(text)} characters in all)"
