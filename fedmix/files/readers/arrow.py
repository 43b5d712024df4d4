"""Parquet and Feather files, which keep their own types."""

from collections.abc import Iterator
from itertools import product

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fedmix.files.readers.libraries import reading
from fedmix.files.readers.packed import Limit

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_FOOTER_END = 8  # bytes: the footer's length, and PAR1
_BATCH_ROWS = 65_536


def is_parquet(data: bytes, suffix: str) -> bool:
    return data[:4] == data[-4:] == b"PAR1" or suffix == ".parquet"


def is_feather(data: bytes, suffix: str) -> bool:
    return data.startswith(b"ARROW1\0") or suffix == ".feather"


def read_parquet(data: bytes, limit: Limit) -> pd.DataFrame:
    with reading("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        limit.check(sum(group.total_byte_size for group in groups))
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        limit.check_cells(sum(chunk.num_values for chunk in chunks))
        plain = _without_arrow_types(data)
        size = 0
        for part in _text_sizes(plain, limit):
            limit.check(size := size + part)
        try:
            table = file.read(use_threads=False)
        except OSError:  # Arrow cannot read delta-coded text as the categories that it saved
            table = pa.table(
                [_column(file, plain, field) for field in file.schema_arrow], file.schema_arrow
            )
        table.validate(full=True)
        return _frame(table)


def _without_arrow_types(data: bytes) -> pq.ParquetFile:
    """The file with Parquet's own types, in which categories are text."""
    footer = data[-_FOOTER_END - int.from_bytes(data[-_FOOTER_END:-4], "little") :]
    hidden = footer.replace(b"ARROW:schema", b"ARROW:hidden")
    return pq.ParquetFile(pa.BufferReader(data), metadata=pq.read_metadata(pa.BufferReader(hidden)))


def _column(file: pq.ParquetFile, plain: pq.ParquetFile, field: pa.Field) -> pa.ChunkedArray:
    try:
        return file.read([field.name], use_threads=False)[0]
    except OSError:
        return plain.read([field.name], use_threads=False)[0].cast(field.type)


def _text_sizes(file: pq.ParquetFile, limit: Limit) -> Iterator[int]:
    """Repeated text, or a repeated start, is stored once. So a first pass counts it in parts."""
    for group, column in product(range(file.num_row_groups), range(len(file.schema))):
        chunk = file.metadata.row_group(group).column(column)
        if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
            yield chunk.num_values * file.schema.column(column).length
        elif chunk.physical_type == "BYTE_ARRAY":
            # No value is longer than its chunk. A row of lists holds several.
            in_row = chunk.num_values // max(1, file.metadata.row_group(group).num_rows)
            rows = max(1, limit.most // max(1, in_row * chunk.total_uncompressed_size))
            batches = file.reader.iter_batches(min(rows, _BATCH_ROWS), [group], [column], False)
            yield from (batch.nbytes for batch in batches)


def read_feather(data: bytes, limit: Limit) -> pd.DataFrame:
    import pyarrow.dataset  # slow to import

    with reading("Feather (version 2)"):
        file = pyarrow.dataset.IpcFileFormat().make_fragment(pa.py_buffer(data))
        limit.check_cells(file.count_rows() * len(file.physical_schema))
        reader = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
        size = 0
        for batch in range(reader.num_record_batches):  # a first pass, which keeps nothing
            limit.check(size := size + reader.get_batch(batch).nbytes)
        table = reader.read_all()
        table.validate(full=True)
        limit.check(_text_bytes(table))
        return _frame(table)


def _text_bytes(table: pa.Table) -> int:
    """The size of the dictionary-coded text, once each row holds its own."""
    return sum(
        pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices), min_count=0).as_py()
        for column in table.columns
        if pa.types.is_dictionary(column.type) and column.type.value_type in _TEXT_TYPES
        for chunk in column.chunks
    )


def _frame(table: pa.Table) -> pd.DataFrame:
    # Long integer ids would lose digits as floats.
    frame = table.to_pandas(integer_object_nulls=True, use_threads=False)
    if saved := [name for name in frame.index.names if name not in (None, *frame.columns)]:
        frame = frame.reset_index(level=saved)
    frame.attrs = {"notes": ()}
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
