"""Using pyMOR without disturbing the host program."""

import logging
import random
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def host_left_alone() -> Iterator[None]:
    """Put back what pyMOR changes on import: its loggers, level names and the random state."""
    names = {
        level: logging.getLevelName(level) for level in logging.getLevelNamesMapping().values()
    }
    known = {
        logger: (logger.level, logger.handlers[:], logger.propagate)
        for name, logger in list(logging.root.manager.loggerDict.items())
        if name.startswith("pymor") and isinstance(logger, logging.Logger)
    }
    state = random.getstate()
    try:
        yield
    finally:
        random.setstate(state)
        for level, name in names.items():
            logging.addLevelName(level, name)
        for logger, (level, handlers, propagate) in known.items():
            logger.setLevel(level)
            logger.handlers, logger.propagate = handlers, propagate
