"""What speaks for and against a map: its goodness, spurions, spikes, gaps, and what it could have missed."""

from collections.abc import Iterator

from ...analysis import FittedMap
from ...analysis.quality import MapQuality, rate_map_of
from ...inference.spurion_review import Verdict
from .blocks import Block, Doubt, Paragraph, Table

_GRAVE = ("POOR FIT", "SPURIONS", "These places are bright", "There is ")  # how the grave ones of its lines begin
_MOST_UNSUPPORTED = 0.2  # of the map: more is a doubt
_MEANINGS = {
    Verdict.SEEN: "shows in the counts",
    Verdict.SUSPECTED: "bright there, which may be signal",
    Verdict.UNTESTED: "too few counts there to say",
    Verdict.ABSENT: "does not show",
}


def of_map(fitted: FittedMap) -> Iterator[Block]:
    rate_map = rate_map_of(fitted.rate_map)
    if rate_map is None:
        return
    if fitted.mixed:
        yield Doubt(f"The map mixes points that differ in {' and '.join(fitted.mixed)}.")
    quality = MapQuality.of(rate_map)
    for line in str(quality).removesuffix(quality.optics).splitlines():  # the optics have their own section
        is_gap = quality.unsupported_share > _MOST_UNSUPPORTED and "too far from any count" in line
        yield Doubt(line) if is_gap or line.startswith(_GRAVE) else Paragraph(line)
    review = rate_map.spurions
    rows = [[name, meaning] for verdict, meaning in _MEANINGS.items() for name in review.names(verdict)]
    if rate_map.space.spectrometer is not None and not quality.spurions:
        yield Paragraph("No spurion shows in the counts.")
    if rows:
        yield Table(["Spurion", "Verdict"], rows, f"The {len(rows)} spurions that the geometry allows near the counts")
