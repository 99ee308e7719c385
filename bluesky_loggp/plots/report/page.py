"""The chapters and sections of a report, and what stands at its top."""

import contextlib
import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...runs import layout
from ...runs.chains import Chain
from ...runs.points import Record
from ...runs.subjects import describe_axes, names_of
from ...runs.summary import OPEN, RunSummary
from ...runs.time_use import TimeUse, describe_duration, number
from . import account, doubts, progress, results, settings, words
from .blocks import Block, Doubt, Paragraph, Part, Section, Table
from .subject import Subject


@dataclass
class Chapter:
    """On one chain of runs, or on a night as a whole. The page's first has no title."""

    anchor: str
    sections: Sequence[Section]
    title: str = ""
    subject: str = ""

    @property
    def anchored(self) -> list[tuple[str, Section]]:
        """Those that have something to say."""
        return [(f"{self.anchor}-{n}", section) for n, section in enumerate(self.sections, 1) if section.blocks]


@dataclass
class ReportPage:
    title: str
    subject: str
    period: str
    state: str
    ending: str
    figures: dict[str, str]
    chapters: list[Chapter] = field(default_factory=list)

    @property
    def contents(self) -> list[tuple[str, str]]:
        first, *others = self.chapters
        return [(anchor, one.title) for anchor, one in first.anchored] + [(one.anchor, one.title) for one in others]

    @property
    def doubts(self) -> list[tuple[str, str]]:
        """Each with the anchor of its section."""
        return [
            (anchor, f"{chapter.title}: {block.text}" if chapter.title else block.text)
            for chapter in self.chapters
            for anchor, section in chapter.anchored
            for block in section.blocks
            if isinstance(block, Doubt)
        ]


def page_of_chain(subject: Subject, later: Sequence[str]) -> ReportPage:
    """`later` has the uids of the runs that resumed the chain's last."""
    record = subject.chain.last
    records = subject.chain.records
    summary = subject.summaries[-1]
    scan = "" if "scan_id" not in record.start else f", scan {record.start['scan_id']}"
    title = ": ".join([*names_of(record.start)[:1], f"Run {summary.uid[:8]}{scan}"])
    state = summary.ending.state
    ending = f"The run {account.state_of(record, summary)}"
    if later:
        ending = ending if record.stop else "The run has no end, so it was killed."
        ending += f" It was resumed by {' and '.join(uid[:8] for uid in later)}, whose report has the later points."
    figures = {"Points": str(subject.points), **_figures_of_time(subject.summaries), **_errors(subject)}
    sections = [
        *_sections_of_results(subject),
        *_sections_of_account(records, subject.summaries),
        *_sections_of_settings(record),
    ]
    about = "; ".join(filter(None, [*names_of(record.start)[1:], describe_axes(record.start)]))
    return ReportPage(title, about, _period(records, state), state, ending, figures, [Chapter("run", sections)])


def page_of_night(last: Record, subjects: Sequence[Subject | None]) -> ReportPage:
    """`last` is its latest turn. There is a subject for each of its maps that has a run."""
    night = last.night or {}
    pairs = [pair for one in subjects if one for pair in zip(one.chain.records, one.summaries, strict=True)]
    pairs.sort(key=lambda pair: pair[0].start["time"])
    records = [record for record, _ in pairs]
    summaries = [summary for _, summary in pairs]
    names = [str(state["name"]) for state in night["progress"]]
    chapters = [_chapter_of_map(index, name, subjects[index]) for index, name in enumerate(names)]
    overview = Section.of("The maps", {"the table of maps": lambda: [_table_of_maps(last, subjects)]})
    first = Chapter("night", [overview, *_sections_of_account(records, summaries)])
    state, ending = account.state_of_night(last, RunSummary.of(last))
    figures = {
        "Maps": str(len(subjects)),
        "Points": str(sum(subject.points for subject in subjects if subject)),
        **_figures_of_time(summaries),
    }
    about = "; ".join(name for name in names_of(last.start) if name not in names)
    return ReportPage(
        f"Night {night['uid'][:8]}", about, _period(records, state), state, ending, figures, [first, *chapters]
    )


def _chapter_of_map(index: int, name: str, subject: Subject | None) -> Chapter:
    anchor = f"map{index + 1}"
    if subject is None:
        return Chapter(anchor, [Section("The map", [Paragraph("No run of this map is at hand.")])], name)
    time = functools.partial(account.time_used, subject.chain.records, subject.summaries)
    sections = [
        *_sections_of_results(subject),
        Section.of("Where its time went", {"the time": lambda: (b for b in time() if not isinstance(b, Doubt))}),
        *_sections_of_settings(subject.record),
    ]
    return Chapter(anchor, sections, name, describe_axes(subject.record.start))


def _table_of_maps(last: Record, subjects: Sequence[Subject | None]) -> Table:
    rows = []
    requests = [(number(row["map"]), json.loads(row["request"])) for row in last.rows(layout.CHANGES)]
    priorities = {index: request["priority"] for index, request in requests if "priority" in request}
    for index, (state, subject) in enumerate(zip((last.night or {})["progress"], subjects, strict=True)):
        priority = priorities.get(index, state["priority"])
        seconds = sum(summary.time.total for summary in subject.summaries) if subject else 0.0
        errors = "; ".join(_errors(subject, named=True).values()) if subject else ""
        remark = state["ended"] or ("" if subject else "its runs were not found" if state["run"] else "not begun")
        points = str(subject.points if subject else 0)
        rows.append([str(state["name"]), points, describe_duration(seconds), errors, f"{priority:g}", remark])
    header = ["Map", "Points", "Time", "Error", "Priority", "Remark"]
    columns = len(header) - (not any(row[-1] for row in rows))
    return Table(header[:columns], [row[:columns] for row in rows])


def _figures_of_time(summaries: Sequence[RunSummary]) -> dict[str, str]:
    use = sum((summary.time for summary in summaries), TimeUse())
    if not use.moving:  # then only the counting is known
        return {"Counting": describe_duration(use.counting)} if use.counting else {}
    return {"Time": describe_duration(use.total), "Counting": f"{use.counting / use.total:.0%}"}


def _period(records: Sequence[Record], state: str) -> str:
    began = words.clock_time(records[0].start["time"])
    period = f"Since {began}" if state == OPEN else f"From {began} to {words.clock_time(records[-1].last_time)}"
    counting = sum(TimeUse.of(record).counting for record in records)
    is_simulated = counting > 2 * (records[-1].last_time - records[0].start["time"]) + 10
    return period + ", on a simulator's faster clock" * is_simulated


def _errors(subject: Subject, *, named: bool = False) -> dict[str, str]:
    figures = {}
    with contextlib.suppress(Exception):  # the section on precision says what went wrong
        for history in subject.histories[:3]:
            name = f"{history.name} " * (named and len(subject.histories) > 1)
            figures[f"Error of {history.name}"] = name + progress.describe_error(history, history.errors[-1])
    return figures


def _sections_of_results(subject: Subject) -> list[Section]:
    sections = [Section.of(title, parts) for title, parts in results.parts_of(subject).items()]
    on_trust: dict[str, Part] = {"the check of its points": lambda: _on_missing(subject.chain)}
    if results.has_map(subject):
        on_trust["the doubts on the map"] = lambda: doubts.of_map(subject.fitted)
    sections.append(Section.of("Spurions and doubts", on_trust))
    if subject.record.description is not None and subject.points and not subject.record.outputs:
        sections.append(Section.of("Precision", {"the growth of precision": lambda: progress.precision(subject)}))
    return sections


def _on_missing(chain: Chain) -> list[Block]:
    blocks: list[Block] = list(account.lost_documents(chain.records))
    if chain.missing:
        blocks.append(
            Doubt(
                f"It resumes run {chain.missing[:8]}, which was not found. The points of that run are in the results, "
                "but its time and its faults are not on this page. Give the catalog that holds it."
            )
        )
    return blocks


def _sections_of_account(records: Sequence[Record], summaries: Sequence[RunSummary]) -> list[Section]:
    on_time: dict[str, Part] = {
        "the time": lambda: account.time_used(records, summaries),
        "the phases": lambda: account.phases(records),
        "the list of runs": lambda: account.runs(records, summaries),
    }
    return [
        Section.of("Where the time went", on_time),
        Section.of("Faults", {"the faults": lambda: account.faults(records, summaries)}),
        Section.of("Changes of mind", {"the changes of mind": lambda: account.changes(records)}),
    ]


def _sections_of_settings(record: Record) -> list[Section]:
    return [
        Section.of("The instrument", {"the instrument": lambda: settings.instrument(record)}),
        Section.of("Settings", {"the settings": lambda: settings.settings(record)}),
    ]
