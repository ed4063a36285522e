"""One module for each suite. Its ``report(rows, page)`` returns Markdown."""
