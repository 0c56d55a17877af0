"""`python -m qbt` is the command."""

from qbt.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
