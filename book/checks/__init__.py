"""The comparisons behind every verdict in the book, one module a paper."""
