"""`python -m torchclust`."""

from .cli import main

raise SystemExit(main())
