"""``python -m fastpseudo``."""

from .cli.commands import main

raise SystemExit(main())
