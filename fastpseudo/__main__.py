"""``python -m fastpseudo``."""

from .cli import main

raise SystemExit(main())
