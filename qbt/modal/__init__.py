"""Modal analysis: the least damped swings of a model, and the machines that take part."""
