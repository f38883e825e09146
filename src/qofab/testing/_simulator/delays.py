"""How long a frame takes from one node to another."""

import csv
import math
import os
import re
import unicodedata
from collections.abc import Callable
from random import Random
from typing import TypeAlias

from qofab._base.limits import FILE_BYTES
from qofab._system.disk import read
from qofab.errors import ConfigError

Delay: TypeAlias = (
    float | tuple[float, float] | str | os.PathLike[str] | Callable[[int, int], float]
)

_COLUMNS = ("src", "dst", "rtt_avg_ms")
_HEADER = re.compile(r"(^|[,;\t])[ \"]*src[ \"]*($|[,;\t])", re.IGNORECASE)
_SAME_REGION = 0.0005
_JITTER = 0.02
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def delay_function(delay: Delay, n: int, random: Random) -> Callable[[int, int], float]:
    if callable(delay):
        return delay
    if isinstance(delay, str | os.PathLike):
        table = read_latencies(delay)
        regions = random.sample(sorted(table), len(table))
        homes = [regions[node % len(regions)] for node in range(n)]
        return lambda a, b: table[homes[a]][homes[b]] * random.uniform(1, 1 + _JITTER)
    bounds = delay if isinstance(delay, tuple) else (delay, delay)
    if (
        len(bounds) != 2
        or not all(isinstance(bound, int | float) for bound in bounds)
        or not 0 <= bounds[0] <= bounds[1] < math.inf
    ):
        raise ConfigError(
            "delay must be seconds, a pair (least, most), the path of a CSV file or a function, "
            f"not {delay!r}"
        )
    least, most = bounds
    return lambda a, b: least + (most - least) * random.random()


def read_latencies(path: str | os.PathLike[str]) -> dict[str, dict[str, float]]:
    """One-way delays in seconds, `table[a][b]`, from a CSV of round-trip times in milliseconds.

    It needs the columns `src`, `dst` and `rtt_avg_ms`. A pair may be given in one direction only.
    The names of regions come back in lower case.
    """
    trips: dict[tuple[str, str], float] = {}
    rows = _rows(path)
    times = [text for _, (*_, text) in rows if not _THOUSANDS.fullmatch(text)]
    decimal_commas = any(re.fullmatch(r"\d+,\d+", text) for text in times)
    for number, (source, target, text) in rows:
        if ("." if decimal_commas else ",") in text:
            raise ConfigError(
                f"{path}, line {number}: {text!r} may hold a thousands separator; "
                "write all times like 1234.5"
            )
        try:
            trip = float(text.replace(",", "."))
        except ValueError:
            trip = math.nan
        if not (source and target and 0 <= trip < math.inf):
            raise ConfigError(
                f"{path}, line {number}: it needs two regions and a time in milliseconds, "
                f"not {source!r}, {target!r} and {text!r}"
            )
        if trips.setdefault((source, target), trip) != trip:
            raise ConfigError(f"{path}, line {number}: a second time from {source} to {target}")
    regions = sorted({region for pair in trips for region in pair})
    if not regions:
        raise ConfigError(f"{path} holds no round-trip times")
    table: dict[str, dict[str, float]] = {region: {region: _SAME_REGION} for region in regions}
    for a in regions:
        for b in regions:
            if (known := trips.get((a, b), trips.get((b, a)))) is not None:
                table[a][b] = known / 2000
            elif a != b:
                raise ConfigError(f"{path} has no round-trip time between {a} and {b}")
    return table


def _rows(path: str | os.PathLike[str]) -> list[tuple[int, list[str]]]:
    """The three cells that matter in each line below the header, with the line's number."""
    data = read(path, FILE_BYTES)
    try:
        text = unicodedata.normalize("NFKC", data.decode())
    except UnicodeDecodeError as error:
        number = len(data[: error.start + 1].splitlines())
        raise ConfigError(f"{path}, line {number}: it is not UTF-8; save it as UTF-8") from None
    lines = ["" if line.lstrip().startswith("#") else line for line in text.splitlines()]
    title = next((number for number, line in enumerate(lines) if _HEADER.search(line)), None)
    if title is None:
        raise ConfigError(f"{path} has no column named src")
    try:
        delimiter = csv.Sniffer().sniff(lines[title], ",;\t").delimiter
        reader = csv.reader(lines[title:], delimiter=delimiter, skipinitialspace=True)
        rows = [(title + reader.line_num, [cell.strip().lower() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ConfigError(f"{path} is not a table in CSV: {error}") from None
    header = [name.replace(" ", "_") for name in rows.pop(0)[1]]
    if missing := [name for name in _COLUMNS if name not in header]:
        raise ConfigError(f"{path} has no column named {missing[0]}")
    for number, row in rows:
        if any(row[len(header) :]):
            raise ConfigError(f"{path}, line {number}: it has more cells than the header")
        row += [""] * len(header)
    columns = list(map(header.index, _COLUMNS))
    return [(number, [row[column] for column in columns]) for number, row in rows if any(row)]
