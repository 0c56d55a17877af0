"""PSS/E files: RAW or RAWX for the network, and DYR for the machines.

`_raw.read_raw` and `_machines.dyr_machines` are the ways in. Names in capitals, such as MBASE or
WINDV, are the format's own names of fields. Columns count from 0.
"""
