"""Importing pyMOR without disturbing the host program's logging."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logging_left_alone() -> Iterator[None]:
    """On import, pyMOR resets its logger and renames levels: put back what the user had set."""
    names = {level: logging.getLevelName(level) for level in logging.getLevelNamesMapping().values()}
    known = {
        logger: (logger.level, logger.handlers[:], logger.propagate)
        for name, logger in list(logging.root.manager.loggerDict.items())
        if name.startswith("pymor") and isinstance(logger, logging.Logger)
    }
    try:
        yield
    finally:
        for level, name in names.items():
            logging.addLevelName(level, name)
        for logger, (level, handlers, propagate) in known.items():
            logger.setLevel(level)
            logger.handlers, logger.propagate = handlers, propagate
