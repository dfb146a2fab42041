"""Reading Parquet files."""

from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from mvnjax.data.files.cells import Vocabulary
from mvnjax.data.files.limits import check_width
from mvnjax.data.files.source import ReadOptions, Source, reading
from mvnjax.system.extras import require

CELLS_AT_ONCE = 2**20


class ParquetSource(Source):
    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path = path
        self.notes = []
        self._parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
        with reading("Parquet"):
            schema = self._parquet.read_schema(path)
            self._about = schema.pandas_metadata or {}
        self.names = list(schema.names)
        check_width(len(self.names), options)
        self.row_names = [j for j, name in enumerate(self.names) if name in self._about.get("index_columns", [])]

    def categories(self, j: int) -> pd.Series | None:
        import pyarrow as pa

        with reading("Parquet"):
            kind = self._parquet.read_schema(self.path).types[j]
            if any(
                test(kind)
                for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
            ):
                return None
            column = self._parquet.read_table(self.path, columns=[self.names[j]]).column(0)
            # pandas stores its categories' order. Another writer's dictionary may merely follow the rows.
            stays_arrow = pa.types.is_dictionary(kind) and not self._about
            return column.to_pandas(types_mapper=pd.ArrowDtype if stays_arrow else None)

    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        with reading("Parquet"), self._parquet.ParquetFile(self.path, pre_buffer=False, buffer_size=2**20) as file:
            for batch in file.iter_batches(max(1, CELLS_AT_ONCE // len(self.names))):
                frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=bool(as_text))
                yield frame.set_axis(range(len(self.names)), axis=1)
