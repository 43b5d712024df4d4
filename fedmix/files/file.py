"""A table file, with the options by which a command or a node's config says how to read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fedmix.errors import require
from fedmix.files.reading import read_table
from fedmix.schema.columns import has_column
from fedmix.schema.habits import has_header
from fedmix.schema.table import Table

NO_HEADER = (
    "the table shows no header with rows under it; give it one, or set `client` in the node's "
    "config to a name in its header"
)


@dataclass(frozen=True)
class TableFile:
    path: Path
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    day_first: bool | None = None

    def read(self, expect: Sequence[str]) -> pd.DataFrame:
        return read_table(
            self.path, expect=expect, encoding=self.encoding, decimal=self.decimal, sheet=self.sheet
        )

    def parse(
        self,
        client: str,
        target: str,
        features: Sequence[str] | None = None,
        exclude: Sequence[str] | None = None,
        categorical: Sequence[str] | None = None,
        *,
        exposure: str | None = None,
        sample_weight: str | None = None,
        own_names: Sequence[str] | None = None,
        private: bool = False,
    ) -> Table:
        """Each entry of the lists is one column's name, or several joined by commas.

        Where someone else chooses the columns, give `own_names`: those that the file's holder
        named. Only they then help to find the header, as a cell's value would pick its own row.
        """
        frame = self.read([client, target] if own_names is None else own_names)
        require(own_names is None or has_header(frame, own_names), NO_HEADER)

        def names(entries: Sequence[str] | None) -> list[str]:
            lists = (
                [entry] if has_column(frame, entry) else entry.split(",") for entry in entries or ()
            )
            return [name for entry in lists for name in entry if name.strip()]

        return Table.from_frame(
            frame,
            client,
            target,
            features=names(features) or None,
            exclude=names(exclude),
            categorical=names(categorical),
            day_first=self.day_first,
            exposure=exposure,
            sample_weight=sample_weight,
            private=private,
        )
