"""Case files, machine tables and archives. Private: use the names in `qbt`."""
