"""How a result names the fields of its cases."""

from collections.abc import Mapping


def in_case(field: str, case: str) -> str:
    return f"{field}:{case}"


def of_case[T](fields: Mapping[str, T], case: str | None) -> dict[str, T]:
    """Under their plain names. A case has those that it shares with the first one too."""
    found = {name: field for name, field in fields.items() if ":" not in name}
    return found | {
        name.partition(":")[0]: field
        for name, field in fields.items()
        if name.partition(":")[2] == case
    }
