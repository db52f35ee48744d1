"""`python -m ddsl_xp` is `ddsl-xp`."""

from ddsl_xp.cli import main

main()
