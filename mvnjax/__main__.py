"""`python -m mvnjax`."""

from mvnjax.cli import main

raise SystemExit(main())
