"""The steps of a match that touch pixels, as modules that export. Every input and output has the batch first."""
