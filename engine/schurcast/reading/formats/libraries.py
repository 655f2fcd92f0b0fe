"""The entry points of the formats."""

from schurcast.reading.formats.detect import read_table
from schurcast.reading.formats.memory import is_table, parquet_frame, table_in_memory

__all__ = ["is_table", "parquet_frame", "read_table", "table_in_memory"]
