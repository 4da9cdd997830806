from typing import Any

Rows: Any = None
draw: Any = None
