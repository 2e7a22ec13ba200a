"""``python -m jdlm``."""

from jdlm.cli import main

raise SystemExit(main())
