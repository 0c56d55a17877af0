"""The excitation systems, in the conventions of PSS/E. Each returns the field voltage."""
