"""What the columns of field data mean, for the readers of failures and of lifetimes."""

from jaxrel.io._meaning.account import describe_columns, record_columns
from jaxrel.io._meaning.status import (
    Events,
    Status,
    as_events,
    describe_status,
    find_status,
    holds_event_dates,
    holds_flags,
    read_status,
    require_agreement,
    status_question,
)
from jaxrel.io._meaning.subject import names_cause, only_describes, places_the_row
from jaxrel.io._meaning.unused import (
    Ignore,
    Keys,
    columns_named,
    expecting,
    holds_units,
    may_count,
    other_columns,
    refuse_mixed_units,
    refuse_unread_flags,
    whole_numbers,
    zone_column,
)
from jaxrel.io._meaning.vocabulary import (
    Hint,
    any_of,
    hint_of,
    is_planned,
    says_nothing,
    says_survival,
    words,
)
