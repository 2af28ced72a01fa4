"""The file of ratios that `throughput` writes and `chart` draws."""

import json
from pathlib import Path
from typing import NamedTuple


class Ratio(NamedTuple):
    """Our throughput on a workload over the fastest right peer's."""

    group: str
    workload: str
    ratio: float
    peer: str
    setting: str


class Ratios(NamedTuple):
    machine: str
    ratios: list[Ratio]


def write(path: Path, measured: Ratios) -> None:
    entries = [each._replace(ratio=round(each.ratio, 3))._asdict() for each in measured.ratios]
    path.write_text(json.dumps({"machine": measured.machine, "ratios": entries}, indent=1) + "\n")


def read(path: Path) -> Ratios:
    stored = json.loads(path.read_text())
    return Ratios(stored["machine"], [Ratio(**entry) for entry in stored["ratios"]])
