"""The experiments of Ritschel, Weiß, Baumann and Grundel (arXiv:2005.12658), section 4."""
