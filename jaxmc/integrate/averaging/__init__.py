"""The one path from a source of values to an average, its error and a status."""
