"""Which columns of a table hold the coordinates, the time and one field."""

import re
from dataclasses import dataclass, replace

from femdca._errors import InputError, suggest
from femdca._readers.fields.csv_header import Heading
from femdca._readers.fields.csv_numbers import spelled_plainly
from femdca._readers.fields.csv_table import Table
from femdca._readers.fields.field import choose

_COMPONENT = re.compile(r"(.+?)(?:[:_ .]([0-8])|[:_ .]?([xyz]))", re.IGNORECASE)
_COUNTERS = re.compile(
    r"|id|index|no\.?|nr\.?|#|unnamed: \d+|(point|node|cell|element) ?(id|number)|vtk\w+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Choice:
    name: str
    axes: dict[int, int]  # the column of each coordinate that is given
    values: list[int]
    times: list[int]

    @property
    def columns(self) -> list[int]:
        return [*self.axes.values(), *self.values]


def choose_columns(table: Table, wanted: str | None) -> Choice:
    """A column t is the field if it is asked for, or if the table has coordinates and no other."""
    times = time_columns(table.headings, wanted)
    has_axes = any(heading.axis is not None for heading in table.headings)
    try:
        name, values = field_columns(table if has_axes else without(table, times), wanted)
    except InputError:
        if wanted or not times or not has_axes:
            raise
        name, values = field_columns(without(table, times), None)
    times = [index for index, h in enumerate(table.headings) if h.is_time and index not in values]
    is_uniform = times and all(h.axis is None or i in values for i, h in enumerate(table.headings))
    return Choice(name, {} if is_uniform else axis_columns(table, values), values, times)


def time_columns(headings: list[Heading], wanted: str | None) -> list[int]:
    """Beside a column `time`, t is something else."""
    times = [i for i, h in enumerate(headings) if h.is_time and wanted not in (h.name, h.text)]
    return [index for index in times if headings[index].name != "t"] or times


def require_one_time(headings: list[Heading], times: list[int]) -> None:
    if len(times) > 1:
        texts = ", ".join(headings[index].text for index in times)
        raise InputError(f"several columns could be the time ({texts}). Rename all but one.")


def without(table: Table, columns: list[int]) -> Table:
    """With these columns' names struck out, so that none is taken for the field."""
    headings = [replace(h, name="") if i in columns else h for i, h in enumerate(table.headings)]
    return replace(table, headings=headings)


def axis_columns(table: Table, value_columns: list[int]) -> dict[int, int]:
    axes: dict[int, int] = {}
    for index, heading in enumerate(table.headings):
        if heading.axis is not None and index not in value_columns:
            first = axes.setdefault(heading.axis, index)
            # Fluent repeats the coordinates that are also chosen as quantities.
            if first != index and any(r[first].strip() != r[index].strip() for r in table.rows):
                raise InputError(f"two columns give the coordinate '{heading.name}'. Rename one.")
    if not axes:
        raise InputError("no column is left for the coordinates. Choose another `field`.")
    headings = [table.headings[index] for index in axes.values()]
    if len({heading.unit.casefold() for heading in headings if heading.unit}) > 1:
        raise InputError(
            f"its coordinates have different units ({', '.join(h.text for h in headings)}). "
            "Convert them all to the unit of the mesh."
        )
    return axes


def field_columns(table: Table, wanted: str | None) -> tuple[str, list[int]]:
    """The field's name and its column, or its columns if it is a vector."""
    headings = table.headings
    if wanted and (case := Heading.parse(wanted).case):
        if not any(heading.case == case for heading in headings):
            texts = [heading.text for heading in headings if heading.axis is None]
            raise InputError(f"it has no field '{wanted}'. {suggest(wanted, texts)}")
        headings = [h if h.case == case else replace(h, name="", text="") for h in headings]
    # A coordinate's name, such as z in a table of heights, is a field only on request.
    for key in (lambda h: h.text), (lambda h: h.name):
        if exact := [index for index, heading in enumerate(headings) if key(heading) == wanted]:
            return str(wanted), single(headings, exact)
    columns: dict[str, list[int]] = {}
    sample = table.rows[:: 1 + len(table.rows) // 1000]
    for index, heading in enumerate(headings):
        if heading.axis is None and any(spelled_plainly(row[index]) for row in sample):
            columns.setdefault(heading.name, []).append(index)
    columns = {n: c for n, c in columns.items() if not _COUNTERS.fullmatch(n)}
    if not columns:
        raise InputError(
            f"it has no named column of numbers besides the coordinates (its header has: "
            f"{', '.join(h.text for h in headings)}). Add one, or say which holds the values, as "
            'in field = "z".'
        )
    vectors = _vectors(columns)
    if wanted is None:
        parts = {part for names in vectors.values() for part in names}
        name = choose(None, [*vectors, *(n for n in columns if n not in parts)])
    else:
        name = choose(Heading.parse(wanted).name, [*vectors, *columns])
    found = [single(headings, columns[part])[0] for part in vectors.get(name, [name])]
    unit, heading = wanted and Heading.parse(wanted).unit, headings[found[0]]
    if unit and heading.unit and "".join(unit.split()) != "".join(heading.unit.split()):
        raise InputError(
            f"it has '{heading.text}', not '{wanted}', and units are not converted. Export it in "
            "the unit that the problem uses."
        )
    return name, found


def single(headings: list[Heading], indices: list[int]) -> list[int]:
    if len(indices) > 1:
        texts = ", ".join(headings[index].text for index in indices)
        raise InputError(
            f"several columns have the same name ({texts}). Give the whole heading as `field`, or "
            "rename all but one."
        )
    return indices


def _vectors(columns: dict[str, list[int]]) -> dict[str, list[str]]:
    """Columns such as vx, vy or v:0, v:1, by the name that they share."""
    found: dict[str, dict[int, str]] = {}
    for name in columns:
        if (match := _COMPONENT.fullmatch(name)) and match[1] not in columns:
            component = int(match[2]) if match[2] else "xyz".index(match[3].lower())
            found.setdefault(match[1], {})[component] = name
    return {
        name: [parts[component] for component in sorted(parts)]
        for name, parts in found.items()
        if len(parts) > 1 and sorted(parts) == list(range(len(parts)))
    }
