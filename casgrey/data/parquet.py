"""Parquet files, by pyarrow."""

import io
from collections.abc import Sequence
from dataclasses import replace

from casgrey.data import frames
from casgrey.data.containers import too_large
from casgrey.data.raw import RawTable, Source, given_names
from casgrey.errors import DataError, extra_needed, last_line

_BATCH = 4096  # rows. Repeated text is stored once, so its size shows only as it is read.


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1") and not raw[4:5].isalnum() and raw[4:5] not in b",;\t \n"


def read_parquet(raw: bytes, file: str, *, names: Sequence[str] | None, limit: int) -> RawTable:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError(extra_needed(f"{file} is a Parquet file. Reading it", "pyarrow", "formats")) from None
    try:
        reader, batches, size = pyarrow.parquet.ParquetFile(io.BytesIO(raw)), [], 0
        facts = reader.metadata
        stated = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
        if max(stated, 8 * facts.num_rows * facts.num_columns) > limit:
            raise too_large(file, limit)
        for batch in reader.iter_batches(_BATCH, use_threads=False):
            if (size := size + batch.nbytes) > limit:
                raise too_large(file, limit)
            batches.append(batch)
        frame = pyarrow.Table.from_batches(batches, reader.schema_arrow).to_pandas(use_threads=False)
    except DataError:
        raise
    except Exception as error:  # the library reports a damaged file in many ways
        raise DataError(
            f"{file} is a damaged or incomplete Parquet file ({last_line(error)}). Save it again."
        ) from None
    if names is not None:
        frame.columns = given_names(names, frame.shape[1], file)
    table = frames.as_table(frame)
    return replace(table, rows=table.rows + 1, source=Source(file, "Parquet file"))
