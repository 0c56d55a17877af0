"""The methods of reduction, one in each file. Private."""
