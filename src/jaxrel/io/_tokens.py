"""A vectorized tokenizer: a text cut into words with NumPy, each of which knows its line."""

import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_COMMENT = re.compile(r"#[^\n]*")
_ODD_SPACE = re.compile(r"[^\S\n]")
_SHORT = 32
"""Words up to this long are converted all at once."""
_INDEX_DIGITS = 10


@dataclass(frozen=True, eq=False)
class Tokens:
    """Words lie between spaces and colons. `#` starts a comment."""

    name: str
    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    firsts: np.ndarray
    """The first word of each line that has words."""
    widths: np.ndarray
    """The number of words on each of those lines."""

    @classmethod
    def from_text(cls, name: str, text: str) -> "Tokens":
        text = _COMMENT.sub("", text)
        if not text.isascii():
            text = _ODD_SPACE.sub(" ", text)
        data = np.frombuffer(f" {text}\n{' ' * _SHORT}".encode(errors="replace"), np.uint8)
        inside = (data > ord(" ")) & (data != ord(":"))
        edges = np.flatnonzero(inside[1:] != inside[:-1]) + 1
        starts, ends = edges[::2].copy(), edges[1::2].copy()
        stops = np.searchsorted(starts, np.flatnonzero(data == ord("\n")))
        widths = np.diff(stops, prepend=0)
        return cls(name, data, starts, ends, (stops - widths)[widths > 0], widths[widths > 0])

    def word(self, at: int) -> str:
        return self.data[self.starts[at] : self.ends[at]].tobytes().decode()

    def words(self, line: int) -> list[str]:
        return [self.word(self.firsts[line] + i) for i in range(self.widths[line])]

    def before_colon(self, at: np.ndarray) -> np.ndarray:
        return self.data[self.ends[at]] == ord(":")

    def after_colon(self, at: np.ndarray) -> np.ndarray:
        return self.data[self.starts[at] - 1] == ord(":")

    def look_numeric(self, at: np.ndarray) -> np.ndarray:
        return np.isin(self.data[self.starts[at]], np.frombuffer(b"0123456789.+-", np.uint8))

    def error(self, at: int, message: str) -> ValueError:
        line = np.count_nonzero(self.data[: self.starts[at]] == ord("\n")) + 1
        return ValueError(f"{self.name}, line {line}: {message}")

    def require(self, ok: np.ndarray, at: np.ndarray, message: str) -> None:
        """Refuse the first of the words `at` that is not `ok`. It replaces {} in the message."""
        if not ok.all():
            word = int(at[ok.argmin()])
            raise self.error(word, message.replace("{}", repr(self.word(word)[:40])))

    def indices(self, at: np.ndarray, kind: str) -> np.ndarray:
        """Whole numbers from 0 up."""
        starts = self.starts[at]
        lengths = self.ends[at] - starts
        values, ok = np.zeros(len(at), np.int64), lengths <= _INDEX_DIGITS
        for place in range(min(lengths.max(initial=0), _INDEX_DIGITS)):
            digits, more = self.data[starts + place] - np.uint8(ord("0")), lengths > place
            ok &= (digits <= 9) | ~more
            values = np.where(more, 10 * values + digits, values)
        ok &= values < 2**31 - 1
        self.require(ok, at, f"{{}} is not a {kind}, which is a whole number from 0 to 2^31 - 2.")
        return values

    def states(self, at: np.ndarray, size: int) -> np.ndarray:
        states = self.indices(at, "state index")
        self.require(
            states < size,
            at,
            f"state {{}} is out of range: the chain has {size} states, numbered from 0.",
        )
        return states

    def reals(self, at: np.ndarray) -> np.ndarray:
        """Decimals and fractions, each rounded once."""
        lengths = self.ends[at] - self.starts[at]
        texts = self.texts(at, _SHORT)
        try:
            if (np.strings.find(texts, b"_") >= 0).any():
                raise ValueError
            values = texts.astype(np.float64)
        except ValueError:
            distinct, inverse = np.unique(texts, return_inverse=True)
            values = np.array([real(text.decode(errors="replace")) for text in distinct])[inverse]
        for long in np.flatnonzero(lengths > _SHORT):
            values[long] = real(self.word(at[long]))
        self.require(np.isfinite(values), at, "{} is not a number such as 0.25, 1e-6 or 1/4000.")
        return values

    def texts(self, at: np.ndarray, limit: int) -> np.ndarray:
        """The words as byte strings, cut to `limit` bytes."""
        lengths = self.ends[at] - self.starts[at]
        width = min(lengths.max(initial=1), limit)
        data = self.data if width <= _SHORT else np.pad(self.data, (0, width))
        block = sliding_window_view(data, width)[self.starts[at]]
        block *= np.arange(width) < lengths[:, None]
        return block.view(f"S{width}")[:, 0]


def real(text: str) -> float:
    if "_" in text:
        return np.nan
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return np.nan
