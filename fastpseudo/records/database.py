"""An embedded DuckDB database that lives for one call, within our limits on threads and memory."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from fastpseudo_kernels.runtime.arrays import Array
from fastpseudo_kernels.runtime.parallel import thread_count

from ..core.errors import InputError
from ..core.extras import require
from ..core.limits import available_memory
from ..core.progress import progress

_MOST_MEMORY = 2**31
"""Bytes for the joins. Beyond them, DuckDB writes to the temporary folder."""


class Database:
    """This runs our queries. Whatever comes from the user enters as a table or a variable, and never as SQL."""

    def __init__(self, connection: Any, folder: Path) -> None:
        self._connection, self._folder, self._numbers = connection, folder, count()

    def new_name(self) -> str:
        return f"t{next(self._numbers)}"

    def new_file(self) -> Path:
        return self._folder / f"{self.new_name()}.parquet"

    def add(self, columns: Mapping[str, Any]) -> str:
        """Make some arrays a table, without copying them, and return its name."""
        self._connection.register(name := self.new_name(), pd.DataFrame(columns, copy=False))
        return name

    def constant(self, value: object) -> str:
        """Return an expression that stands for a value."""
        self._connection.execute(f"SET VARIABLE {(name := self.new_name())} = ?", [value])
        return f"getvariable('{name}')"

    def types(self, query: str) -> list[tuple[str, str]]:
        """Return the name and the type of each column of a query."""
        return [row[:2] for row in self._connection.execute(f"DESCRIBE {query}").fetchall()]

    def run(self, statement: str, doing: str) -> Any:
        with progress(doing):
            return self._connection.execute(statement)

    def fetch(self, query: str, doing: str) -> dict[str, Array]:
        return dict(self.run(query, doing).fetchnumpy())

    def store(self, query: str, doing: str) -> str:
        """Keep the result of a query as a table, and return its name."""
        self.run(f"CREATE TEMPORARY TABLE {(name := self.new_name())} AS {query}", doing)
        return name

    def write(self, query: str, doing: str) -> Path:
        """Keep the result of a query as a Parquet file."""
        file = self.new_file()
        quoted = str(file).replace("'", "''")
        self.run(f"COPY ({query}) TO '{quoted}' (FORMAT parquet)", doing)
        return file


@contextmanager
def database() -> Iterator[Database]:
    """Open a database. It and its temporary folder are removed afterwards, whatever happens."""
    duckdb = require("duckdb", "records", "A timeline")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fastpseudo-")))
        settings = {
            "threads": thread_count(),
            "memory_limit": f"{int(min(available_memory() / 2, _MOST_MEMORY))}B",
            "temp_directory": str(folder / "spilled"),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "preserve_insertion_order": False,
            # Our queries put the records first. Left to guess, DuckDB would often build its hash table on them.
            "disabled_optimizers": "join_order,build_side_probe_side",
        }
        connection = stack.enter_context(duckdb.connect(config=settings))
        connection.execute("SET enable_progress_bar = false")
        try:
            yield Database(connection, folder)
        except duckdb.OutOfMemoryException as error:
            raise InputError(
                "The joins fit neither in memory nor in the temporary folder. Point the variable TMPDIR at a disk "
                "with more room, or build the table for some of the patients at a time."
            ) from error
        except (duckdb.IOException, duckdb.InvalidInputException, duckdb.ConversionException) as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"The records cannot be read: {reason}. Check that the files are whole.") from error
        except RuntimeError as error:
            if "interrupted" not in str(error):
                raise
            connection.interrupt()
            raise KeyboardInterrupt from None
