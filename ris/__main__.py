"""``python -m ris`` is the command."""

from ris.cli import main

raise SystemExit(main())
