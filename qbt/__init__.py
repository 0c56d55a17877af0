__version__ = "0.1.0"
from qbt._errors import *
