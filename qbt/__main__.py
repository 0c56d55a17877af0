"""`python -m qbt` is the command."""

if __name__ == "__main__":
    try:
        from qbt.cli import command
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    raise SystemExit(command())
