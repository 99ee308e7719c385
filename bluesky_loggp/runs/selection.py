"""A selection among points, such as "temperature < 2 and field == 8". It is parsed here, and never run as code."""

import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..checks import Array, Mask
from ..scans.environment import split_label
from . import conditions

MAX_LENGTH = 2000
_DEEPEST = 30
_TOKEN = re.compile(
    r"""\s*+(?:(?P<number>[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)|(?P<name>[^\W\d]\w*+)"""
    r"""|(?P<text>'(?:[^']|'')*+'|"(?:[^"]|"")*+")|(?P<sign><=|>=|==|!=|[<>=(),\[\]]))"""
)
_ORDERS: dict[str, Callable[[Array, float], Mask]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "=": "==", "!=": "!="}
_ALIASES = {"t": "temperature", "temp": "temperature", "tt": "temperature", "b": "field", "mag": "field", "e": "en"}
_EXAMPLE = 'such as "temperature < 2 and field == 8", with no units'


class _Token(NamedTuple):
    kind: str
    text: str


class _Verdict(NamedTuple):
    """A point that lacks the value is neither."""

    true: Mask
    false: Mask


_Test = Callable[[pd.DataFrame], _Verdict]


@dataclass(frozen=True)
class PointSelection:
    """Comparisons of a column with a value, joined by `and`, `or`, `not` and brackets.

    Attributes
    ----------
    text : str
        The selection as it was written.
    names : frozenset of str
        The columns that it speaks of, in lower case.
    """

    text: str
    names: frozenset[str]
    _test: _Test

    @classmethod
    def parse(cls, text: str | None) -> "PointSelection | None":
        """Check a selection's grammar.

        Parameters
        ----------
        text : str or None
            Such as "temperature < 2", "1 < field < 3", "dc in (0, 460)", "channel == 'SF'" or "field is missing".

        Returns
        -------
        PointSelection or None
            None if `text` is.
        """
        if text is None:
            return None
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f"a selection must be text, {_EXAMPLE}, not {text!r:.80}")
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a selection has at most {MAX_LENGTH} characters, and this has {len(text)}")
        parser = _Parser(text)
        test = parser.whole()
        return cls(text, frozenset(parser.names), test)

    def holds(self, table: pd.DataFrame) -> Mask:
        """Tell which points are selected.

        Parameters
        ----------
        table : pandas.DataFrame
            Points, as from `read_scans`.

        Returns
        -------
        ndarray of bool
            False also for a point that lacks a value which the selection needs.
        """
        return self._test(table).true

    def undecided(self, table: pd.DataFrame) -> Mask:
        """Tell which points lack a value that the selection needs.

        Parameters
        ----------
        table : pandas.DataFrame
            Points, as from `read_scans`.

        Returns
        -------
        ndarray of bool
        """
        verdict = self._test(table)
        return ~(verdict.true | verdict.false)


def quoted(text: str) -> str:
    """Any text, as a selection writes it."""
    return '"' + text.replace('"', '""') + '"'


def column_named(table: pd.DataFrame, name: str) -> str:
    """The table's column that a user means by `name`."""
    spellings = {split_label(str(label))[0]: label for label in reversed(table.columns)}
    for candidate in (name.lower(), _ALIASES.get(name.lower())):
        if candidate in spellings:
            return name if name in table else str(spellings[candidate])
    recorded = [str(label) for label in table if table[label].notna().any() and not str(label).startswith("_")]
    raise ValueError(f"the points have no {name!r}. They have {', '.join(recorded):.600}")


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(self._split())
        self._at = 0
        self.names: set[str] = set()

    def whole(self) -> _Test:
        test = self._either(0)
        if self._next().kind != "end":
            raise self._error("'and' or 'or'")
        return test

    def _split(self) -> Iterator[_Token]:
        position = 0
        while match := _TOKEN.match(self._text, position):
            yield _Token(str(match.lastgroup), match[0].strip())
            position = match.end()
        if rest := self._text[position:].strip():
            yield _Token("other", rest)
        yield _Token("end", "")

    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self, *words: str) -> str | None:
        word = self._next().text.lower()
        if word not in words:
            return None
        self._at += 1
        return word

    def _error(self, expected: str) -> ValueError:
        found = "ends" if self._next().kind == "end" else f"has {self._next().text!r:.40}"
        return ValueError(f"the selection {self._text!r:.200} {found} where {expected} should be. Write one {_EXAMPLE}")

    def _either(self, depth: int) -> _Test:
        tests = [self._both(depth)]
        while self._take("or"):
            tests.append(self._both(depth))
        return _any_of(tests)

    def _both(self, depth: int) -> _Test:
        tests = [self._single(depth)]
        while self._take("and"):
            tests.append(self._single(depth))
        return _all_of(tests)

    def _single(self, depth: int) -> _Test:
        if depth > _DEEPEST:
            raise ValueError(f"a selection is nested at most {_DEEPEST} deep")
        if self._take("not"):
            return _negated(self._single(depth + 1))
        if self._take("("):
            test = self._either(depth + 1)
            if not self._take(")"):
                raise self._error("')'")
            return test
        if self._next().kind == "name":
            return self._about(self._name())
        # The value may come first, as in 1 < field < 3.
        value = self._value("a name or a number")
        sign = self._sign()
        name = self._name()
        first = _comparison(name, _MIRRORED[sign], value)
        return _all_of([first, self._about(name)]) if self._next().text in _MIRRORED else first

    def _about(self, name: str) -> _Test:
        if self._take("is"):
            negated = self._take("not")
            if not self._take("missing"):
                raise self._error("'missing'")
            return _negated(_missing(name)) if negated else _missing(name)
        negated = self._take("not")
        if self._take("in"):
            test = _any_of([_comparison(name, "==", value) for value in self._values()])
            return _negated(test) if negated else test
        if negated:
            raise self._error("'in'")
        sign = self._sign()
        return _comparison(name, sign, self._value("a number, or text in quotes,"))

    def _name(self) -> str:
        token = self._next()
        if token.kind != "name":
            raise self._error("a name")
        self._at += 1
        self.names.add(token.text.lower())
        return token.text

    def _sign(self) -> str:
        sign = self._take(*_MIRRORED)
        if sign is None:
            raise self._error("one of < <= == != >= >")
        return "==" if sign == "=" else sign

    def _value(self, expected: str) -> float | str:
        kind, text = self._next()
        if kind not in ("number", "text"):
            raise self._error(expected)
        self._at += 1
        return float(text) if kind == "number" else text[1:-1].replace(2 * text[0], text[0])

    def _values(self) -> list[float | str]:
        if not self._take("(", "["):
            raise self._error("'('")
        values = [self._value("a value")]
        while self._take(","):
            values.append(self._value("a value"))
        if not self._take(")", "]"):
            raise self._error("')'")
        return values


def _negated(test: _Test) -> _Test:
    def negation(table: pd.DataFrame) -> _Verdict:
        verdict = test(table)
        return _Verdict(true=verdict.false, false=verdict.true)

    return negation


def _all_of(tests: list[_Test]) -> _Test:
    def conjunction(table: pd.DataFrame) -> _Verdict:
        verdicts = [test(table) for test in tests]
        return _Verdict(np.all([v.true for v in verdicts], axis=0), np.any([v.false for v in verdicts], axis=0))

    return conjunction


def _any_of(tests: list[_Test]) -> _Test:
    return _negated(_all_of([_negated(test) for test in tests]))


def _missing(name: str) -> _Test:
    def test(table: pd.DataFrame) -> _Verdict:
        absent = table[column_named(table, name)].isna().to_numpy()
        return _Verdict(absent, ~absent)

    return test


def _comparison(name: str, sign: str, value: float | str) -> _Test:
    def test(table: pd.DataFrame) -> _Verdict:
        label = column_named(table, name)
        column = table[label]
        if column.dtype.kind in "fiub":
            if isinstance(value, str):
                raise ValueError(f"{label} holds numbers, and cannot be compared with the text {value!r:.40}")
            values = column.to_numpy(float, na_value=np.nan)
            true = _ORDERS[sign](values, value) if sign in _ORDERS else conditions.equal(label, values, value)
        elif sign in _ORDERS:
            raise ValueError(f"{label} holds text, which can be compared only by == and !=")
        else:
            true = _is_text(label, column.astype(str), value if isinstance(value, str) else f"{value:g}")
        known = column.notna().to_numpy()
        true = ~true if sign == "!=" else true
        return _Verdict(true & known, ~true & known)

    return test


def _is_text(label: str, column: pd.Series, text: str) -> Mask:
    """A file may be named without its folder."""
    same = column == text
    if label == "file":
        same |= column.str.endswith((f"/{text}", f"\\{text}"))
    return np.asarray(same, dtype=bool)
