"""Tables that come with a system or stand for one: figures by name, prices and logs."""

from sparsegain.envs.readers.tables.log import Log, read_log
from sparsegain.envs.readers.tables.named import NamedRow, NamedTable, read_named_table
from sparsegain.envs.readers.tables.prices import read_prices

__all__ = ["Log", "NamedRow", "NamedTable", "read_log", "read_named_table", "read_prices"]
