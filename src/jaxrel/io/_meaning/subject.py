"""What a column speaks of: the row itself, or something else about its failure.

"Fail" under "Status" makes a row a failure. Under "Retest" it tells how the fix fared.
"""

import re

from jaxrel.io import _tabular as tabular
from jaxrel.io._meaning.vocabulary import (
    STATUS_NAMES,
    Hint,
    Word,
    any_of,
    hint_of,
    is_planned,
    says_nothing,
    says_survival,
    word_of,
    words,
)
from jaxrel.io._tabular import BRACKETS, Column

_FAILURE = any_of("failures? breakdown panne defaillance ausfall fall[oa] guasto falha awaria")
_LINKS = "of the at on or de du d la l des der le am"
_OF_THE_ROW = any_of(rf"""
    {_LINKS} test run unit item system machine equipment asset component part specimen sample final
    failure operat\w+ service current end last life row record type kind code is pass f s right left
    essai unite typ tipo art
""")
_SEQUEL = re.compile(
    r"\b"
    + any_of(r"""
        re_test\w* re_run retry verif\w+ validation check\w* visual\w* visuel\w* review\w* audit
        contre_essai nach(test|prufung) fix\w* patch correction workaround recover\w+ reprise
        backup failover fallback rollback restart reboot reproduc\w+
    """)
    + r"\b"
)
_HOW = rf"(type (of|de) )?({_FAILURE}|fault|defect|defaut|damage)( type)?"
_CAUSE = re.compile(rf"\b(mode|cause|reason|motif|raison|ursache|grund)\b|^{_HOW}$")
_CORRECTIVE = re.compile(any_of(r"cm correcti(f|ve)(_\w+)? unplanned unscheduled"))
# Unlike "crash" or "calibration", these are kinds of row, and not kinds of failure.
_KIND_OF_ROW = re.compile(
    any_of(rf"""
        {_FAILURE} incident event fault bug defect outage storung repair reparation reparatur
        maintenance entretien wartung overhaul start(ed)? begin(ning)? debut down up
    """)
)
_VERDICT = re.compile(any_of("pass(ed)? ok good bon i_o"))
_SIDE_NAME = re.compile(r"\b(side|position|pos|hand|location|cote|emplacement|seite|lado)\b")
_LEFT = re.compile(r"\b(left|lh|gauche|links)\b")
_RIGHT = re.compile(r"\b(right|rh|droite?|rechts)\b")
_WHEN = any_of(rf"""
    {_LINKS} {_FAILURE} fault defect error bug issue incident event crash outage problem ticket
    report(ed)? occurr?(ed|ence) detect(ed|ion) discover(ed|y) found logged log recorded observed
    observation creat(ed|ion) open(ed)? raised submitted failed test(ing)? calendar start(ing)?
    end(ing)? from to in when dates? time(stamp)? datetime stamp utc gmt local iso day week month
    quarter year period interval sprint iteration id no nr num number numero name jour semaine mois
    trimestre annee periode heure debut fin essai arret constat apparition horodatage
    (ausfall|fehler|storungs)?(datum|zeit(punkt)?) kw (kalender)?woche monat jahr tag fecha
""")
_MOST_TEXTS = 1000


def _name(column: Column) -> str:
    return words(BRACKETS.sub("", column.name)) or words(column.name)


def _texts(column: Column) -> list[str]:
    return [words(str(label)) for label in column.coded.labels]


def names_cause(column: Column) -> bool:
    """Whether the header says how or why a unit failed, or was taken out."""
    return bool(_CAUSE.search(words(column.name)))


def names_sequel(column: Column) -> bool:
    """Whether the header names a check, a fix or a recovery."""
    name = _name(column)
    return bool(_SEQUEL.search(name)) and not re.search(r"\b([cz]ens|suspen|(at|au|after)\b)", name)


def states_status(column: Column) -> bool:
    """Whether the header names the status of the row, or the cells can be nothing else."""
    name, hint, texts = _name(column), hint_of(column), _texts(column)
    rest = re.sub(STATUS_NAMES, " ", name)
    if rest != name and all(re.fullmatch(_OF_THE_ROW, word) for word in rest.split()):
        return True
    if column.name == "pull_request" or "=" in column.name:
        return True
    if names_sequel(column):
        return False
    found = {word_of(text) for text in texts if text not in ("left", "right")}
    if found & {Word.CENSORED, Word.END, Word.LEFT_CENSORED, Word.INTERVAL}:
        return True
    if any(map(_CORRECTIVE.fullmatch, texts)) and any(map(is_planned, texts)):
        return True
    if set(texts) <= {"f", "s", "c", "e"} and "f" in texts:
        return hint in (Hint.STATUS, Hint.KIND) or not name
    sorts = hint in (Hint.KIND, Hint.STATUS) or names_cause(column) or not name
    return sorts and any(re.fullmatch(_FAILURE, text) for text in texts)


def only_describes(column: Column, *, all_failed: bool, units: bool) -> bool:
    """Whether words that look like a status are none. `all_failed` is what other headers say."""
    hint = hint_of(column)
    if hint in (Hint.SYSTEM, Hint.PLACE, Hint.ZONE) or not column.name:
        return False
    if len(set(map(str, column.cells[: 2 * _MOST_TEXTS].tolist()))) > _MOST_TEXTS:
        return False
    if not tabular.holds_text(column):
        return False
    texts = _texts(column)
    if _holds_sides(column, texts):
        return True
    if not all_failed or any(map(says_survival, texts)) or states_status(column):
        return False
    found = set(map(word_of, texts))
    in_use = any(word_of(text) is Word.WORKING and not _VERDICT.fullmatch(text) for text in texts)
    if Word.NO_DEFECT in found or Word.END in found or in_use:
        return False
    if names_sequel(column):
        return not (units and any(map(says_nothing, texts)))
    if hint in (Hint.STATUS, Hint.NOTE):
        return False
    if any(is_planned(t) or _KIND_OF_ROW.fullmatch(t) for t in texts):
        return False
    if units:  # Tables of "time to failure" often have survivors.
        sorts = hint is Hint.KIND and re.search(_FAILURE, _name(column))
        return bool(sorts) and Word.WORKING not in found and not any(map(says_nothing, texts))
    if hint is Hint.KIND:
        return found != {None}
    # An unknown word in the last row alone may mark the end.
    codes = column.coded.codes
    return Word.FAILURE in found and bool(word_of(texts[codes[-1]]) or codes[-1] in codes[:-1])


def _holds_sides(column: Column, texts: list[str]) -> bool:
    """Left and right are also kinds of censoring."""
    others = [text for text in texts if text not in ("left", "right")]
    if hint_of(column) in (Hint.STATUS, Hint.KIND) or re.search("[cz]ens", _name(column)):
        return False
    if any(word_of(text) or says_survival(text) for text in others):
        return False
    sides = [any(map(side.search, texts)) for side in (_LEFT, _RIGHT)]
    if _SIDE_NAME.search(_name(column)):
        return any(sides) or set(texts) <= {"l", "r", "g", "d"}
    return all(sides) and not any(map(says_nothing, texts))


def places_the_row(column: Column) -> bool:
    """Whether a header can only date or number the row, unlike "Fix date" or "Tester ID"."""
    return all(re.fullmatch(rf"{_WHEN}|\d+|unnamed", word) for word in _name(column).split())
