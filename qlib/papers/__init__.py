"""Each paper's own formulas, in its own notation. They serve the book and are not public API."""
