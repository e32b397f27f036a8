"""New labels for rows that are written back."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple


class Relabelled(NamedTuple):
    """Where an input keeps its labels, and those that change."""

    column: str = ""  # or array, or key; a nested one is `outer.inner`
    place: int = 0  # of that column among the table's
    labels: Mapping[int, str] = {}  # by the writer's row


def typed(label: str, like: Any) -> Any:
    """`label` as a value of the type of `like`, if it spells one; otherwise as text."""
    if isinstance(like, bool):
        return {"true": True, "false": False}.get(label.casefold(), label)
    if isinstance(like, int | float):
        for kind in (type(like), float):
            with suppress(ValueError):
                return kind(label)
    return label.encode() if isinstance(like, bytes) else label


def set_label(record: dict[str, Any], key: str, label: str, like: Any = None) -> None:
    """Put `label` under a `key` that may be nested, in the type of the old one or of `like`."""
    for name, value in record.items():
        if key not in record and key.startswith(f"{name}.") and isinstance(value, dict):
            return set_label(value, key[len(name) + 1 :], label, like)
    record[key] = typed(label, like if record.get(key) is None else record[key])
    return None


def unfit(label: str, column: str, kind: object) -> ValueError:
    """The error for a new label that a typed column cannot hold."""
    return ValueError(
        f"the new label {label!r} cannot be written to {column}, which holds {kind}; "
        "relabel to one of its classes"
    )
