"""Options and checks that several subcommands have."""

import itertools
import json
import os
import re
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import checks

if TYPE_CHECKING:
    from ..inference.rate_map import Predictor

_VECTOR = (".pdf", ".svg", ".svgz", ".eps", ".ps")
# The readers' messages name Python's keywords.
_FLAGS = {
    r"columns=\{'(\w+)': ([^}]*)\}": r"--column \1=\2",
    r"\bskip_bad=True": "--skip-bad",
    r"\bconstants=": "--constant",
    r"\bdecimal='(.)'": r"--decimal \1",
    r"\bchannel=(?!=)": "--channel",
    r'A selection keeps them apart, such as "(.*)"': r'To keep them apart, select as in --where "\1", or give --axis',
    r"\bGive a spectrometer\b": "Give --instrument FILE",
    r"\bGive temperature\b": "Give --temperature",
    r'the selection "alignment == 1"': '--where "alignment == 1"',
}


def reword(message: str) -> str:
    message = re.sub(
        r"columns=\{('\w+': \d(, )?){2,}\}",
        lambda match: " ".join(f"--column {name}={n}" for name, n in re.findall(r"'(\w+)': (\d)", match[0])),
        message,
    )
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


def add_reading_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading scan files")
    group.add_argument("--channel", metavar="C", help="of polarisation, or 'all' (default: each file's first)")
    group.add_argument(
        "--column", action="append", default=[], metavar="QUANTITY=NAME", help="such as counts=Det2, or h=1 by number"
    )
    group.add_argument("--constant", action="append", default=[], metavar="QUANTITY=X", help="for what a file lacks")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' where a table leaves it open")
    group.add_argument("--encoding", metavar="NAME", help="where it is neither Unicode nor Windows-1252")
    group.add_argument("--skip-bad", action="store_true", help="leave damaged files out, and say so")
    group.add_argument("--details", action="store_true", help="list each row and file that was left out")
    parser.set_defaults(reword=reword)


def read(paths: list[str], options: Namespace, **instead: Any) -> Any:
    """`read_scans` as the options say, but for the keywords `instead`."""
    from ..scans import read_scans

    columns = {
        quantity: None if name.lower() in ("", "none") else int(name) if name.isdecimal() else name
        for quantity, name in _pairs("--column", options.column).items()
    }
    try:
        constants = {quantity: float(value) for quantity, value in _pairs("--constant", options.constant).items()}
    except ValueError:
        raise ValueError(f"each --constant must be QUANTITY=NUMBER, such as k=0, not {options.constant}") from None
    given = {name: getattr(options, name) for name in ("channel", "decimal", "encoding", "skip_bad")}
    return read_scans(paths, columns=columns, constants=constants, warn=False, **{**given, **instead})


def reading_flags(options: Namespace) -> list[str]:
    """The options that say how to read, for another command that is to read the same points."""
    flags = [f"--{name}={item}" for name in ("column", "constant") for item in getattr(options, name)]
    single = {name: getattr(options, name) for name in ("channel", "decimal", "encoding")}
    return flags + [f"--{name}={value}" for name, value in single.items() if value is not None]


def read_selected(paths: list[str], options: Namespace) -> Any:
    """`read`, with every channel if --where chooses among them."""
    from ..runs.earlier import channels_for
    from ..runs.selection import PointSelection

    return read(paths, options, channel=options.channel or channels_for(PointSelection.parse(options.where)))


def print_details(notes: Sequence[str], options: Namespace) -> None:
    from ..scans.notes import summarise

    if options.details:
        print("\n".join(["In detail:", *(f"  {reword(note)}" for note in notes)]) if notes else "Nothing else to say")
    elif len(summarise(notes)) < len(notes):
        print("  --details lists each row and file that was left out")


def print_quality(predictor: "Predictor") -> None:
    """Say how well the map fits, which counts are spikes, and what could still hide."""
    from ..analysis.quality import MapQuality, rate_map_of
    from ..inference import PoorFitWarning

    if rate_map := rate_map_of(predictor):
        print(MapQuality.of(rate_map), flush=True)
        warnings.simplefilter("ignore", PoorFitWarning)  # it has been said; `main` restores the filters


def _pairs(flag: str, items: list[str]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise ValueError(f"{flag} takes QUANTITY=VALUE, not {item!r}")
    return dict(item.split("=", 1) for item in items)


def add_slice_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the slice (default: the one that holds the most points)")
    for name in ("origin", "direction", "direction2"):
        group.add_argument(f"--{name}", type=float, nargs=3, metavar=("H", "K", "L"))
    for name in ("q", "q2", "en"):
        group.add_argument(f"--{name}", type=float, nargs="+", metavar="X", help="LOW HIGH, or one value")
    group.add_argument(
        "--corner",
        action="append",
        nargs="+",
        metavar="X",
        help="H K L, and perhaps a LABEL. Repeat it for each corner of a path, which takes the place of a slice",
    )
    add_selection_arguments(group)


def add_selection_arguments(group: Any) -> None:
    group.add_argument("--tolerance", type=float, metavar="X", help="off the slice, in 1/Angstrom (default: 0.02)")
    group.add_argument("--where", metavar="TEST", help='take only some points, such as "temperature < 2"')


def add_instrument_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the instrument")
    group.add_argument("--instrument", type=Path, metavar="FILE", help="its TOML file (default: what the sources say)")
    group.add_argument(
        "--mask",
        action="append",
        default=[],
        metavar="RANGES",
        help="a box to leave out, such as a4=20:21 or h=0.9:1.1,en=:3; or a polygon as JSON. It may be repeated",
    )


def instrument_keywords(options: Namespace) -> dict[str, Any]:
    from ..tas import Spectrometer

    keywords: dict[str, Any] = {"mask": [parse_shape(text) for text in options.mask]} if options.mask else {}
    return keywords | ({} if options.instrument is None else {"spectrometer": Spectrometer.load(options.instrument)})


def parse_shape(text: str) -> Any:
    try:
        if text.lstrip().startswith("{"):
            return json.loads(text)
        ranges = _pairs("--mask", text.replace(" ", "").split(","))
        return {name: [float(end) if end else None for end in ends.split(":")] for name, ends in ranges.items()}
    except ValueError:
        raise ValueError(f"--mask takes ranges, such as h=0.9:1.1,en=:3, or JSON, not {text!r:.80}") from None


def add_correction_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("corrections")
    group.add_argument("--quantity", choices=["counts", "S", "chi"], default="counts", help="(default: counts)")
    group.add_argument("--monitor", type=float, metavar="N", help="give counts for this monitor, and not for a second")
    group.add_argument("--temperature", type=float, metavar="K", help="for chi (default: the one that was recorded)")


def corrections(options: Namespace) -> Any:
    from ..tas import Corrections

    asked = Corrections(options.quantity, options.monitor, options.temperature)
    return None if asked == Corrections() else asked


def slice_keywords(options: Namespace) -> dict[str, Any]:
    names = ("origin", "direction", "direction2", "q", "q2", "en", "tolerance", "where")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    given = {name: value[0] if isinstance(value, list) and len(value) == 1 else value for name, value in given.items()}
    return given | (_path(options.corner) if options.corner else {})


def _path(corners: list[list[str]]) -> dict[str, Any]:
    path = []
    for words in corners:
        try:
            if len(words) not in (3, 4):
                raise ValueError
            path.append([_fraction(word) for word in words[:3]])
        except (ValueError, ZeroDivisionError):
            example = "--corner 4/3 1/3 0 K"
            raise ValueError(f"--corner takes H K L and perhaps a label, as in {example}, not {words!r:.80}") from None
    if len(path) < 2:
        raise ValueError("a path needs --corner twice or more: once for each corner")
    labels = ["".join(words[3:]) for words in corners]
    return {"path": path, **({"path_labels": labels} if any(labels) else {})}


def _fraction(word: str) -> float:
    numerator, slash, denominator = word.partition("/")
    return float(numerator) / (float(denominator) if slash else 1)


def names_run(name: str) -> bool:
    from ..runs.sources import is_file

    if os.path.exists(name):
        return is_catalog(Path(name)) or not is_file(name)
    return bool(re.fullmatch(r"-?\d+", name)) or not is_file(name)


class Runs:
    """Finds runs by their names on the command line. A catalog is opened once, and only if it is needed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._opened: dict[Path, Any] = {}
        self.catalog: Any = None  # the last that was used, where a resumed run's parents are looked for

    def open(self, folder: Path) -> Any:
        from ..runs import open_catalog

        if folder not in self._opened:
            self._opened[folder] = open_catalog(folder)
        self.catalog = self._opened[folder]
        return self.catalog

    def find(self, name: str) -> Any:
        """`name` is a uid or its beginning, a scan_id, -1 for the last run, or a catalog's folder for its last run."""
        from ..runs.sources import as_record

        if name.endswith(".jsonl"):
            return as_record(name)
        if is_catalog(Path(name)):
            return as_record(-1, self.open(Path(name)))
        if not is_catalog(self._folder):
            raise ValueError(
                f"{name} is no file, and there is no catalog in {self._folder} to look it up in. Give --catalog DIR"
            )
        return as_record(int(name) if re.fullmatch(r"-?\d{1,5}", name) else name, self.open(self._folder))


def sources(options: Namespace) -> tuple[list[Any], Any]:
    """The table of the files and the runs that `options.sources` names, and the catalog of those runs."""
    names = [name for name in options.sources if names_run(name)]
    paths = [name for name in options.sources if name not in names]
    runs = Runs(options.catalog)
    found = [read_selected(paths, options)] if paths else []
    found += [runs.find(name) for name in names]
    return found, runs.catalog


def is_catalog(folder: Path) -> bool:
    from ..runs.folder import INDEX

    return (folder.expanduser() / INDEX).is_file()


def plot_path(asked: Path | None, stem: str) -> Path | None:
    """Where to save a figure, or None to show it. A file that nobody asked for must not replace another."""
    from ..plots.live import has_windows

    if asked is None and has_windows():
        return None
    names = (f"{stem}-{number}.png" if number > 1 else f"{stem}.png" for number in itertools.count(1))
    plot = asked or next(Path(name) for name in names if not os.path.exists(name))
    check_plot(plot)
    return plot


def draw(plotter: Callable[..., Any], size: tuple[float, float], plot: Path | None, dpi: float | None = None) -> None:
    """`plotter` takes the keyword `figure`."""
    from matplotlib.figure import Figure

    if plot is None:
        import matplotlib.pyplot as plt

        plotter(figure=plt.figure(figsize=size))
        plt.show()
    else:
        save(plotter(figure=Figure(figsize=size)), plot, dpi)


def save(figure: Any, plot: Path, dpi: float | None = None) -> None:
    """In a vector file, `dpi` is that of the images alone."""
    import matplotlib

    # Journals refuse the Type 3 fonts that matplotlib would embed.
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(plot, dpi=dpi or (300 if plot.suffix.lower() in _VECTOR else 110))
    print(f"The figure is in {plot}")


def check_plot(plot: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    checks.one_of(
        "the ending of --plot", plot.suffix.lower(), [f".{e}" for e in FigureCanvasBase.get_supported_filetypes()]
    )
    if plot.is_dir() or not os.access(plot.parent, os.W_OK):
        raise ValueError(f"--plot {plot} cannot be written: it must name a file in a folder that exists")
