"""The reduced forms of a classical grid. Private."""
